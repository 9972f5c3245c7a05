/* SPDX-License-Identifier: GPL-2.0-only */
/* The rules of llzl-plus: the twin of src/policy/rules/llzl_plus.rs. */
#pragma once

#include "victim.h"

/* What a walk through the queue knows so far, as masks of seats. */
struct walk {
	u64 seen; /* refused to a job ahead, and so to all behind it */
	u64 entitled; /* have an entitled job */
};

/* Urgent jobs come first, and patient ones last, by when their allowances end. */
static inline s64 rank_by_stage(const struct job *job)
{
	if (job->stage == STAGE_PATIENT)
		return filed_start(job) - job->terms.reserve + TIER;
	return due(job) - (job->stage == STAGE_URGENT ? TIER : 0);
}

/*
 * Rule 2: a free CPU passes over an eager job for the first patient one, if that is due sooner. It
 * would otherwise preempt before long.
 */
static inline void put_patient_job_first(struct decision *decision, const struct domain *domain,
					 u64 free)
{
	const struct job *job = job_at(decision->job);
	u32 first;

	if (job->stage == STAGE_PATIENT || job->stage == STAGE_URGENT)
		return;
	first = queue_first_from(domain->ready, TIER / 2);
	if (first && job_at(first)->allowed & free && job_at(first)->deadline < due(job))
		decision->job = first;
}

/*
 * Rule 6: an entitled job always gets a CPU. If those that it may use all run entitled jobs, it takes
 * its lane's home. While a CPU is withheld there may be too few, and the earliest deadlines have them.
 */
__noinline bool claim_cpu(struct decision *decision __arg_nonnull,
			  const struct domain *domain __arg_nonnull, u64 entitled, s64 now)
{
	const struct job *job = job_at(decision->job);
	u64 seats = job->allowed & domain->usable;
	u32 slot;

	if (seats & ~domain->occupied)
		return assign(decision, domain, seats);
	if (seats & ~entitled)
		return preempt(decision, victim(domain, seats & ~entitled, BY_SPARE, now),
			       REASON_PRIORITY);
	if (domain->usable == domain->real_time)
		return seats & seat_bit(job->terms.lane) &&
		       preempt(decision, linked_to(domain, job->terms.lane), REASON_PRIORITY);
	slot = victim(domain, seats, BY_LANE_DEADLINE, now);
	return slot && job_at(slot)->terms.lane_deadline > job->terms.lane_deadline &&
	       preempt(decision, slot, REASON_PRIORITY);
}

/* The lanes whose entitled jobs wait. `walk` gains the seats of the others. */
__noinline u64 survey_lanes(const struct domain *domain __arg_nonnull, struct walk *walk __arg_nonnull)
{
	u64 waiting = zero;

	for_each_of(rest, domain->busy_lanes) {
		const struct job *job = job_at(entitled_in(domain, lowest_seat(rest)));

		if (job->state == JOB_LINKED)
			walk->entitled |= seat_bit(job->seat);
		else if (job->node.queued)
			waiting |= rest & -rest;
	}
	return waiting;
}

__noinline bool serves_entitled(struct decision *decision __arg_nonnull,
				const struct domain *domain __arg_nonnull,
				struct walk *walk __arg_nonnull, s64 now)
{
	for_each_of(rest, survey_lanes(domain, walk)) {
		decision->job = entitled_in(domain, lowest_seat(rest));
		if (claim_cpu(decision, domain, walk->entitled, now))
			return true;
	}
	return false;
}

/* The work that the jobs confined to some seats must do before `time`, and the one best given up. */
struct demand {
	s64 time;
	s64 work;
	s64 burden;
	u32 heaviest;
	u64 outside; /* the other usable seats */
};

__noinline int add_demand(struct demand *demand __arg_nonnull, u32 slot, s64 now)
{
	const struct job *job = job_at(slot);
	s64 owed = min(demand->time - latest_start(job, now), remaining(job, now));
	s64 burden;

	owed = min(owed, demand->time - now + margin);
	if (owed <= 0 || job->stage == STAGE_LOST || job->allowed & demand->outside)
		return 0;
	demand->work += owed;
	burden = owed + (job->booking.grant.period >> 2);
	if (!has_lane(job) && (burden > demand->burden ||
			       (burden == demand->burden && wins_tie(demand->heaviest, slot)))) {
		demand->burden = burden;
		demand->heaviest = slot;
	}
	return 0;
}

/* Many jobs need not even start so soon, and are not worth a call. */
static __always_inline void count_demand(struct demand *demand, u32 slot, s64 now)
{
	if (filed_start(job_at(slot)) < demand->time)
		add_demand(demand, slot, now);
}

/*
 * Rule 7: if more work is owed by the job's deadline than `seats` can do, some job must miss. The one
 * that owes most is given up, with a bias to long periods. A job with a lane never is.
 */
__noinline bool shed(struct decision *decision __arg_nonnull, const struct domain *domain __arg_nonnull,
		     u64 seats, s64 now)
{
	struct demand demand = { job_at(decision->job)->deadline, zero, zero, zero,
				 domain->usable & ~seats };
	u32 depth = zero;

	for_each_of(rest, seats)
		count_demand(&demand, linked_to(domain, lowest_seat(rest)), now);
	for_each_queued(slot, domain->ready) {
		if (depth++ >= DEMAND_DEPTH)
			break;
		count_demand(&demand, slot, now);
	}
	if (!demand.heaviest || demand.work <= (demand.time - now + margin) * count_seats(seats))
		return false;
	if (job_at(demand.heaviest)->state == JOB_LINKED)
		return preempt(decision, demand.heaviest, REASON_OVERLOAD);
	decision->verb = DECIDE_LOSE;
	decision->job = demand.heaviest;
	return true;
}

/*
 * Rules 3 and 4: at zero laxity a job preempts any on `seats` that can wait, and once its allowance is
 * spent, one that is due later.
 */
static inline bool displace(struct decision *decision, const struct domain *domain, u64 seats, s64 now)
{
	const struct job *job = job_at(decision->job);
	u32 slot = victim(domain, seats, BY_SPARE, now);

	if (!slot || !can_wait(job_at(slot), now))
		return false;
	if (job->stage == STAGE_URGENT)
		return preempt(decision, slot, REASON_ZERO_LAXITY);
	return due(job_at(slot)) > due(job) &&
	       preempt(decision, slot,
		       job_at(slot)->stage == STAGE_LOST ? REASON_VICTIM_LOST : REASON_PRIORITY);
}

/* Rule 5: whether the job would be entitled in place of another, if it entered its lane early. */
static inline bool goes_ahead_in_lane(const struct domain *domain, const struct job *job)
{
	u32 first = has_lane(job) && !job->booking.in_lane ? entitled_in(domain, job->terms.lane) : 0;

	return first && job->terms.lane_deadline < job_at(first)->terms.lane_deadline;
}

/* Whether a job on `seats` will, by its WCET, be done before the waiting `job` has spent its allowance.
 */
__noinline bool cpu_will_come(const struct domain *domain __arg_nonnull, u32 slot, u64 seats, s64 now)
{
	s64 patience = laxity(job_at(slot), now) - job_at(slot)->terms.reserve;

	for_each_of(rest, seats) {
		if (remaining(job_at(linked_to(domain, lowest_seat(rest))), now) <= patience)
			return true;
	}
	return false;
}

/* What a waiting job does when each of its `seats` has a job. */
static __always_inline bool contend(struct decision *decision, const struct domain *domain,
				    struct walk *walk, u64 seats, s64 now)
{
	const struct job *job = job_at(decision->job);
	u32 last;

	if (is_entitled(domain, decision->job))
		return false;
	if (job->stage == STAGE_PATIENT) {
		if (!cpu_will_come(domain, decision->job, seats, now) &&
		    displace(decision, domain, seats & ~walk->entitled, now))
			return true;
	} else {
		if (!has_lane(job) && job->stage < STAGE_LATE && shed(decision, domain, seats, now))
			return true;
		if (displace(decision, domain, seats & ~walk->entitled, now))
			return true;
		decision->verb = DECIDE_PROMOTE;
		if (goes_ahead_in_lane(domain, job))
			return true;
		/* A job further back may be able to go ahead in its own lane. */
		last = seats & walk->entitled ? victim(domain, seats & walk->entitled, BY_DUE, now) : 0;
		if (last && due(job_at(last)) > due(job))
			return false;
	}
	walk->seen |= seats;
	return false;
}
