/* SPDX-License-Identifier: GPL-2.0-only */
/* What must hold whenever the machine is at rest: no activity is under way, and none is due. */
#pragma once

#include "agent.h"

/* A CPU that misses its job looks again after RETRY. A tick, which would hide a fault, is far later. */
#define PATIENCE (3 * RETRY)

/* For how long at rest each thing that must be brief has lasted. */
static struct lasted {
	s64 failed_timer[CPUS], awaited_job[CPUS], idle_beside[THREADS], unlent[SLOTS];
} lasted;

#define expect_brief(lasted, rest, condition, ...) \
	expect((*(lasted) = (condition) ? *(lasted) + (rest) : 0) <= PATIENCE, __VA_ARGS__)

/* Checks the subtree at `slot`, whose keys lie from `low` to `high`. Returns its size. */
static u32 check_tree(enum tree tree, u32 slot, u32 parent, s64 low, s64 high)
{
	const struct queue_node *node = node_in(nodes_of(tree), slot);
	s64 soonest = node->due;
	u32 size = 1;

	if (!slot)
		return 0;
	expect(node->queued && node->parent == parent && low <= node->key && node->key <= high,
	       "a queue is out of order at slot %u", slot);
	for (u32 side = LEFT; side <= RIGHT; side++) {
		size += check_tree(tree, node->child[side], slot, side ? node->key : low,
				   side ? high : node->key);
		soonest = min(soonest, node_in(nodes_of(tree), node->child[side])->soonest);
	}
	expect(node->soonest == soonest, "a queue has lost a promotion at slot %u", slot);
	return size;
}

static u32 size_of(enum tree tree, u32 root)
{
	return check_tree(tree, root, 0, -NEVER, NEVER);
}

static void check_tables(u32 id)
{
	const struct domain *domain = &domains[id];
	u32 waiting = 0, dormant = 0, in_lane[CPUS] = {};
	u64 occupied = 0;

	for (u32 slot = 1; slot < SLOTS; slot++) {
		const struct job *job = &jobs[slot];

		if (job->state == JOB_FREE || job->domain != id)
			continue;
		expect(!fault_of(domain, slot, !is_runnable(thread_of(job->tid))),
		       "thread %d is out of place, in state %u", job->tid, job->state);
		expect(!job->booking.in_lane || !job->booking.next_edition ||
			       job->booking.next_edition > domain->edition,
		       "thread %d is in a lane by an old grant", job->tid);
		waiting += job->state == JOB_WAITING;
		dormant += is_dormant(job);
		in_lane[job->terms.lane] += job->booking.in_lane;
		occupied |= job->state == JOB_LINKED ? seat_bit(job->seat) : 0;
		expect(job->state != JOB_LINKED || job->allowed & domain->usable & seat_bit(job->seat),
		       "thread %d is linked to a CPU that it may not use", job->tid);
	}
	expect(size_of(TREE_DOMAIN, domain->ready) == waiting &&
		       size_of(TREE_DOMAIN, domain->dormant) == dormant && domain->occupied == occupied,
	       "the books of domain %u do not add up", id);
	for (u32 seat = 0; seat < domain->nr_seats; seat++) {
		const struct lane *lane = &domain->lanes[seat];

		expect(size_of(TREE_LANE, lane->queue) == in_lane[seat] &&
			       lane->count == in_lane[seat] &&
			       (domain->busy_lanes >> seat & 1) == !!lane->count,
		       "the books of lane %u do not add up", seat);
	}
}

static void check_counts(void)
{
	u32 tags = 0, loans = 0;

	for (u32 slot = 1; slot < SLOTS; slot++) {
		tags += jobs[slot].state != JOB_FREE;
		loans += is_lending(&jobs[slot]);
	}
	expect(tags == nr_tags && loans == count_seats(blocked_places), "a tag or a loan has leaked");
}

static bool will_fire_by(u32 timer, s64 time)
{
	return time == NEVER ||
	       (cpus[timer].timer_at <= time &&
		(polled_timers || cpus[timer].timer_failed || machine.cpus[timer].timer_at <= time));
}

/* Whether a job on a CPU may have crossed the margin as its account was corrected. That is no event. */
static bool is_borderline(const struct domain *domain)
{
	for_each_of(rest, domain->occupied) {
		if (distance(laxity(&jobs[domain->linked[lowest_seat(rest)]], now), margin) < RETRY)
			return true;
	}
	return false;
}

/*
 * Whether a CPU will come for a patient job, but for `slack`. Nor is it an event when the job that it
 * waits for is slow to start.
 */
static bool nearly_comes(const struct domain *domain, u32 slot, s64 slack)
{
	const struct job *job = &jobs[slot];

	if (!keeps_allowances() || job->stage != STAGE_PATIENT || is_entitled(domain, slot))
		return false;
	for_each_of(rest, job->allowed & domain->occupied) {
		if (remaining(&jobs[domain->linked[lowest_seat(rest)]], now) - slack <=
		    laxity(job, now) - job->terms.reserve)
			return true;
	}
	return false;
}

/* Nothing is left to decide now, and a timer is set for when something may be. */
static void check_alarm(u32 id)
{
	struct domain copy = domains[id];
	struct survey survey = { .decision = { .until = NEVER } };
	struct decision decision = { .until = NEVER };
	enum chore chore = find_chore(&survey, &copy, now);
	/* The budget of a job that has yet to start is watched with some time to spare. */
	s64 slack = RETRY + 4 * longest_stall;
	bool sheds;

	expect(will_fire_by(copy.alarm_timer, copy.alarm), "an alarm is lost: domain %u has no timer",
	       id);
	if (copy.alarm <= now + slack)
		return;
	expect(node_at(copy.ready)->soonest >= copy.alarm, "an alarm is lost: a promotion has none");
	for (u32 seat = 0; seat < copy.nr_seats; seat++) {
		if (cpus[copy.cpu[seat]].retry_at <= now)
			return;
	}
	/* A budget that holds up nobody is left to the tick. So is a brief class that has no job to
	 * spare. */
	if (chore &&
	    (survey.ticket.slot ? jobs[survey.ticket.slot].state == JOB_LINKED && !copy.ready :
				  !(copy.occupied & seat_bit(survey.decision.seat)) &&
					  (survey.decision.verb == DECIDE_WITHHOLD || !copy.ready)))
		return;
	expect(!chore, "an alarm is lost: domain %u has chore %d, for slot %u or seat %u", id, chore,
	       survey.ticket.slot, survey.decision.seat);
	expect(survey.decision.until >= copy.alarm - slack || !(copy.ready | copy.dormant),
	       "an alarm is lost: domain %u has a chore at %.3f", id,
	       (survey.decision.until - BEGINNING) / 1e3);
	if (is_borderline(&copy))
		return;
	ask_policy(&decision, &copy, now);
	if (decision.verb == DECIDE_PREEMPT && nearly_comes(&copy, decision.job, slack))
		return;
	/* Overload grows with time, and is looked for only when something else happens. */
	sheds = decision.verb == DECIDE_LOSE || decision.reason == REASON_OVERLOAD;
	expect(decision.verb == DECIDE_WAIT || sheds,
	       "an alarm is lost: domain %u has decision %u to make, for slot %u", id, decision.verb,
	       decision.job);
	/* Accounts are corrected by a little when their threads stop. */
	expect(decision.until >= copy.alarm - slack, "an alarm is lost: domain %u must decide at %.3f",
	       id, (decision.until - BEGINNING) / 1e3);
}

/*
 * Whether a CPU's job is out of its reach. Both ends of a call stay behind a kernel thread of a higher
 * class, which must_stay() takes to be brief.
 */
static bool waits_out_kthread(u32 id)
{
	const struct thread *thread = thread_of(runner_of(&jobs[link_of(&cpus[id])]));
	const struct cpu *cpu = thread ? &machine.cpus[thread->cpu] : NULL;

	return cpu && cpu->taken && cpu->higher_task.task.flags & PF_KTHREAD &&
	       thread->habit >= CALLS && thread->task.scx.dsq == &cpu->local;
}

static bool has_idle_cpu(const struct thread *thread, u32 domain)
{
	for (u32 id = 0; id < nr_cpus; id++) {
		if (cpus[id].domain == domain && seats_among(domain, affinity_of(thread) & 1 << id) &&
		    !machine.cpus[id].thread && !machine.cpus[id].taken && !waits_out_kthread(id))
			return true;
	}
	return false;
}

static void check_threads(s64 rest)
{
	for_each_thread(thread) {
		const struct job *job = job_at(slot_held_by(thread));
		bool held = is_held_dsq(dsq_holding(&thread->task));

		expect(!held || is_ready(job) || is_dormant(job),
		       "thread %d is lost: it is held with no job", thread->task.pid);
		expect(!held || job->allowed, "thread %d is lost: it is held with no CPU",
		       thread->task.pid);
		expect_brief(&lasted.idle_beside[thread->task.pid - 1], rest,
			     held && is_ready(job) && has_idle_cpu(thread, job->domain),
			     "a CPU idles while thread %d waits", thread->task.pid);
	}
}

static void check_cpus(s64 rest)
{
	for (u32 id = 0; id < nr_cpus; id++) {
		const struct thread *thread = machine.cpus[id].thread;
		u32 slot = link_of(&cpus[id]);

		expect(will_fire_by(polled_timers ? 0 : id, cpus[id].retry_at),
		       "an alarm is lost: CPU %u will not look again", id);
		expect_brief(&lasted.awaited_job[id], rest,
			     slot && !waits_out_kthread(id) &&
				     (!thread || thread->task.pid != runner_of(&jobs[slot]) ||
				      !cpus[id].runs_job),
			     "CPU %u does not run its job, in slot %u", id, slot);
	}
}

static void check_loans(s64 rest)
{
	for (u32 slot = 1; slot < SLOTS; slot++) {
		struct borrower borrower = {};

		if (is_lending(&jobs[slot]) && is_asleep(&jobs[slot]))
			find_borrower(&borrower, slot);
		expect_brief(&lasted.unlent[slot], rest, borrower.tid,
			     "thread %d waits, and is not lent the urgency of slot %u", borrower.tid,
			     slot);
	}
}

/* The machine is about to rest for so long. */
static void check_at_rest(s64 rest)
{
	bool timers_work = true;

	for (u32 id = 0; id < nr_cpus; id++) {
		/* It is started again at the CPU's next dispatch, which a higher class puts off. */
		expect_brief(&lasted.failed_timer[id], rest,
			     cpus[id].timer_failed && !machine.cpus[id].taken,
			     "an alarm is lost: timer %u is not started again", id);
		timers_work &= !cpus[id].timer_failed;
	}
	for (u32 id = 0; id < nr_domains; id++) {
		check_tables(id);
		check_alarm(id);
	}
	check_counts();
	check_threads(rest * timers_work);
	check_cpus(rest * timers_work);
	check_loans(rest * timers_work);
}
