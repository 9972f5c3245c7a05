/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The policies: the twin of src/policy, which a test holds it to. docs/policies.md numbers the
 * rules. Deciding neither changes the tables nor holds their lock: see step().
 */
#pragma once

#include "queue.h"

/* Further apart than any two times, so that one key orders by standing first. */
#define STANDING_STEP (1LL << 60)
/* How far into the queue rule 7 looks. Stopping short can only make it miss an overload. */
#define DEMAND_DEPTH 16

static inline s64 remaining(const struct job *job, s64 now)
{
	return job->since ? job->remaining - most(now - job->since, 0) : job->remaining;
}

/* Constant while a job waits. */
static inline s64 latest_start(const struct job *job, s64 now)
{
	return job->deadline - remaining(job, now);
}

/* Constant while a job runs. */
static inline s64 laxity(const struct job *job, s64 now)
{
	return latest_start(job, now) - now;
}

static inline bool by_deadline(void)
{
	return policy == POLICY_EDF || policy == POLICY_EDZL;
}

/* A job's key in the ready queue. */
static inline s64 rank(const struct job *job)
{
	if (!by_deadline() && job->standing == STANDING_NORMAL)
		return job->deadline - job->remaining;
	return job->deadline + (job->standing - STANDING_NORMAL) * STANDING_STEP;
}

/* Rule 4: the other waiting work that must start before a waiting job's deadline. */
static inline s64 crowd(const struct domain *domain, const struct job *job)
{
	/* Two jobs with no WCET left could otherwise preempt each other for ever. */
	if (!job->node.work)
		return 0;
	return queue_work_before(domain->ready, job->deadline) - job->node.work;
}

/* How many of the jobs on `seats` could wait until `time` and still finish. */
ALONE u32 patient(const struct domain *domain GIVEN, u64 seats, s64 time, s64 now)
{
	u32 count = zero;

	for (; seats && can_loop; seats &= seats - 1)
		count += latest_start(job_at(linked_to(domain, lowest_seat(seats))), now) >= time;
	return count;
}

static inline u64 narrow(u64 seats, u64 wanted)
{
	return seats & wanted ?: seats;
}

/* Rules 1 and 2: which of the `free` seats a job takes. */
ALONE u32 choose_seat(const struct domain *domain GIVEN, const struct job *job GIVEN, u64 free)
{
	free = narrow(free, domain->quiet_cores);
	free = narrow(free, job->seat < MAX_SEATS ? seat_bit(job->seat) : 0);
	return lowest_seat(narrow(free, domain->idle));
}

/* How little a running job needs its CPU, or with `by_work` how much work it has left. */
ALONE s64 victim_score(u32 slot, bool by_work, s64 now)
{
	const struct job *job = job_at(slot);

	if (by_work)
		return remaining(job, now);
	return by_deadline() || job->standing == STANDING_LOST ? rank(job) : latest_start(job, now);
}

ALONE bool loses_tie(u32 slot, u32 other)
{
	return wins_tie(other, slot);
}

/* The job on `seats` with the highest score. */
ALONE u32 victim(const struct domain *domain GIVEN, u64 seats, bool by_work, s64 now)
{
	s64 highest = zero;
	u32 found = zero;

	for (; seats && can_loop; seats &= seats - 1) {
		u32 slot = linked_to(domain, lowest_seat(seats));
		s64 score = victim_score(slot, by_work, now);

		if (!found || score > highest || (score == highest && loses_tie(slot, found))) {
			highest = score;
			found = slot;
		}
	}
	return found;
}

static inline bool preempt(struct decision *decision, u32 victim, enum reason reason)
{
	decision->verb = DECIDE_PREEMPT;
	decision->victim = victim;
	decision->seat = job_at(victim)->seat;
	decision->reason = reason;
	return true;
}

static inline bool wait_until(struct decision *decision, s64 time)
{
	decision->until = least(decision->until, time);
	return false;
}

/* EDF and EDZL. */
static inline bool outranks(struct decision *decision, const struct job *job, u32 slot)
{
	const struct job *last = job_at(slot);

	if (rank(job) >= rank(last))
		return false;
	return preempt(decision, slot,
		       job->standing == STANDING_URGENT ? REASON_ZERO_LAXITY : REASON_PRIORITY);
}

/* Rule 3, and rule 4 under llzl-plus, against a victim with laxity to spare. */
static inline bool zero_laxity(struct decision *decision, const struct domain *domain,
			       const struct job *job, u32 slot, s64 now)
{
	s64 due = latest_start(job, now) - margin;

	if (due <= now)
		return preempt(decision, slot, REASON_ZERO_LAXITY);
	if (policy == POLICY_LLZL_PLUS) {
		s64 harmless = job->deadline - laxity(job_at(slot), now);
		s64 lead = crowd(domain, job);

		/* With two CPUs to be had, the crowd is through in half the time. */
		if (lead && harmless <= now &&
		    patient(domain, job->allowed & domain->usable, job->deadline, now) > 1)
			lead >>= 1;
		due = least(due, most(due - lead, harmless));
		if (due <= now)
			return preempt(decision, slot, REASON_CROWD);
	}
	return wait_until(decision, due);
}

/* Rule 6, when every job on `seats` is at zero laxity. */
static inline bool overload(struct decision *decision, const struct domain *domain,
			    const struct job *job, u64 seats, s64 now)
{
	u32 longest;

	if (laxity(job, now) > margin)
		return wait_until(decision, latest_start(job, now) - margin);
	longest = victim(domain, seats, true, now);
	return remaining(job_at(longest), now) > remaining(job, now) &&
	       preempt(decision, longest, REASON_OVERLOAD);
}

/* The work that jobs must do before `time`, and the job that it is best to give up. */
struct demand {
	s64 time;
	s64 work;
	s64 burden;
	u32 heaviest;
};

ALONE int add_demand(struct demand *demand GIVEN, u32 slot, s64 now)
{
	const struct job *job = job_at(slot);
	s64 owed = most(remaining(job, now) - most(job->deadline - demand->time, 0), 0);
	s64 burden = owed + ((job->deadline - job->release) >> 2);

	demand->work += owed;
	if (burden > demand->burden || (burden == demand->burden && wins_tie(demand->heaviest, slot))) {
		demand->burden = burden;
		demand->heaviest = slot;
	}
	return 0;
}

/* Rule 7, when every seat has a job and none of those could wait until `time`. */
ALONE bool shed(struct decision *decision GIVEN, const struct domain *domain GIVEN, s64 time, s64 now)
{
	struct demand demand = { time, zero, zero, zero };
	s64 capacity = zero;
	u32 depth = zero;

	for (u64 seats = domain->real_time; seats && can_loop; seats &= seats - 1) {
		capacity += time - now + margin;
		add_demand(&demand, linked_to(domain, lowest_seat(seats)), now);
	}
	if (demand.work + queue_work_before(domain->ready, time) <= capacity)
		return false;
	for_each_queued(slot, domain->ready) {
		if (depth++ >= DEMAND_DEPTH || node_at(slot)->key >= time)
			break;
		add_demand(&demand, slot, now);
	}
	if (demand.work <= capacity)
		return false;
	if (job_at(demand.heaviest)->state == JOB_LINKED)
		return preempt(decision, demand.heaviest, REASON_OVERLOAD);
	decision->verb = DECIDE_LOSE;
	decision->job = demand.heaviest;
	return true;
}

/* Whether a waiting job takes one of `seats`, which all have jobs, or has another given up. */
ALONE bool displaces(struct decision *decision GIVEN, const struct domain *domain GIVEN,
		     const struct job *job GIVEN, u64 seats, s64 now)
{
	u32 slot;

	if (job->standing == STANDING_LOST)
		return false;
	slot = victim(domain, seats, false, now);
	if (by_deadline())
		return outranks(decision, job, slot);
	if (job_at(slot)->standing == STANDING_LOST)
		return preempt(decision, slot, REASON_VICTIM_LOST);
	if (policy == POLICY_LLZL_PLUS && seats == domain->real_time &&
	    latest_start(job_at(slot), now) < job->deadline &&
	    shed(decision, domain, job->deadline, now))
		return true;
	if (laxity(job_at(slot), now) > margin)
		return zero_laxity(decision, domain, job, slot, now);
	return policy == POLICY_LLZL_PLUS && overload(decision, domain, job, seats, now);
}

/* Rule 5, and EDZL's promotion: whether a waiting job's standing changes. */
ALONE bool review(struct decision *decision GIVEN, const struct domain *domain GIVEN, s64 now)
{
	if (policy == POLICY_LLZL_PLUS) {
		const struct job *head;

		decision->job = queue_first(domain->ready);
		head = job_at(decision->job);
		decision->verb = DECIDE_LOSE;
		return head->standing == STANDING_NORMAL && laxity(head, now) < -margin;
	}
	if (policy != POLICY_EDZL)
		return false;
	for_each_queued(slot, domain->ready) {
		const struct job *job = job_at(slot);

		if (job->standing != STANDING_NORMAL)
			continue;
		if (laxity(job, now) <= margin) {
			decision->verb = DECIDE_PROMOTE;
			decision->job = slot;
			return true;
		}
		wait_until(decision, latest_start(job, now) - margin);
	}
	return false;
}

/* Whether a waiting job gets a CPU. If not, `seen` gains the seats that no later job can have. */
ALONE bool gets_cpu(struct decision *decision GIVEN, const struct domain *domain GIVEN, u64 *seen GIVEN,
		    s64 now)
{
	const struct job *job = job_at(decision->job);
	u64 seats = job->allowed & domain->usable;

	if (!(seats & ~*seen))
		return false;
	if (seats & ~domain->occupied) {
		decision->verb = DECIDE_ASSIGN;
		decision->seat = choose_seat(domain, job, seats & ~domain->occupied);
		return true;
	}
	if (displaces(decision, domain, job, seats, now))
		return true;
	/* Behind a job that gave way by rule 6 may be one with less work left. */
	if (policy != POLICY_LLZL_PLUS || job->standing != STANDING_NORMAL || laxity(job, now) > margin)
		*seen |= seats;
	return false;
}

/* Makes the next decision. With DECIDE_WAIT, `until` is lowered to when the next may be due. */
ALONE int decide(struct decision *decision GIVEN, const struct domain *domain GIVEN, s64 now)
{
	u64 seen = 0;

	if (domain->ready && review(decision, domain, now))
		return 0;
	for_each_queued(slot, domain->ready) {
		decision->job = slot;
		if (gets_cpu(decision, domain, &seen, now))
			return 0;
		if (seen == domain->usable)
			break;
	}
	decision->verb = DECIDE_WAIT;
	decision->job = 0;
	return 0;
}

/* The part of carrying out a decision that is the policy's. No job concerned may be in the queue. */
static inline void change_standing(const struct decision *decision)
{
	if (decision->verb == DECIDE_LOSE)
		job_at(decision->job)->standing = STANDING_LOST;
	else if (decision->verb == DECIDE_PROMOTE)
		job_at(decision->job)->standing = STANDING_URGENT;
	else if (decision->verb == DECIDE_PREEMPT && decision->reason == REASON_OVERLOAD)
		job_at(decision->victim)->standing = STANDING_LOST;
}
