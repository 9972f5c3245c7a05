/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Carrying out decisions. A job is *linked* to the CPU that should run it; the CPU is then kicked,
 * and pulls the job. Each hold of a domain's lock does one thing, and kicks and timers come after.
 */
#pragma once

#include "changes.bpf.h"
#include "timers.bpf.h"

/* Who will see to a CPU without a kick. */
struct spared {
	u32 job; /* is on its way to enqueue, which preempts */
	s32 cpu; /* is about to dispatch */
};

#define SPARE_NONE ((struct spared){ .cpu = -1 })

/*
 * A budget needs a timer only if overrunning it would hold up another job, or if the thread has
 * overrun before. The tick sees to the rest, which saves most jobs the cost of a timer.
 */
static inline bool watches_budget(const struct domain *domain, const struct job *job)
{
	return domain->ready || job->counts.overruns;
}

/* What a look at a domain found. */
struct survey {
	struct decision decision;
	struct change change;
	u64 idle;
	u64 crowded; /* seats with a busy sibling */
};

/* Returns whether the CPU must be withheld or restored, or its job's budget is used up. */
ALONE bool survey_seat(struct survey *survey GIVEN, const struct domain *domain GIVEN, u32 seat,
		       s64 now)
{
	const struct cpu_state *cpu = cpu_at(cpu_in(domain, seat));
	struct decision *decision = &survey->decision;
	u32 slot = linked_to(domain, seat);
	const struct job *job = job_at(slot);
	bool taken = cpu->withhold_at <= now, withheld = taken || cpu->turn_ends > now;
	u64 bit = seat_bit(seat);

	if (domain->real_time & bit & (withheld ? domain->usable : ~domain->usable)) {
		decision->verb = withheld ? DECIDE_WITHHOLD : DECIDE_RESTORE;
		decision->reason = taken ? REASON_HIGHER_CLASS : REASON_UNTAGGED_SHARE;
		decision->seat = seat;
		return true;
	}
	if (withheld && !taken)
		wait_until(decision, cpu->turn_ends);
	survey->idle |= bit * cpu->idle;
	if (has_siblings && (slot || !cpu->idle))
		survey->crowded |= domain->siblings[within(seat, MAX_SEATS)];
	if (!slot)
		return false;
	wait_until(decision, cpu->withhold_at);
	if (job->since && exhausted_at(job) <= now) {
		survey->change = (struct change){ { slot, job->serial }, CHANGE_EXHAUST };
		return true;
	}
	/* A job that has yet to start has no `since`. */
	if (watches_budget(domain, job))
		wait_until(decision, exhausted_at(job) + (job->since ? 0 : now + RETRY / 2));
	return false;
}

/* A waiting job at zero laxity that the trace does not know of yet. */
ALONE u32 newly_at_zero(u32 ready, s64 now)
{
	for_each_queued(slot, ready) {
		const struct job *job = job_at(slot);

		if (laxity(job, now) > margin || job->standing == STANDING_LOST)
			break;
		if (!job->zero_traced)
			return slot;
	}
	return 0;
}

/* Returns whether anything must come before the policy's decisions. */
ALONE bool find_chore(struct survey *survey GIVEN, struct domain *domain GIVEN, s64 now)
{
	u32 slot;

	for_each_seat(seat, domain) {
		if (survey_seat(survey, domain, seat, now))
			return true;
	}
	domain->idle = survey->idle;
	domain->quiet_cores = ~survey->crowded;
	slot = domain->dormant ? queue_first(domain->dormant) : 0;
	if (slot && node_at(slot)->key <= now) {
		survey->change = (struct change){ { slot, job_at(slot)->serial }, CHANGE_REPLENISH };
		return true;
	}
	if (slot)
		wait_until(&survey->decision, node_at(slot)->key);
	return false;
}

/* Whether a decision that Rust made a moment ago still fits. */
ALONE bool still_fits(const struct domain *domain GIVEN, const struct decision *decision GIVEN)
{
	const struct job *job = job_at(decision->job);

	if (job->state != JOB_WAITING || !job->node.queued || job->domain != decision->domain)
		return false;
	if (decision->verb == DECIDE_LOSE || decision->verb == DECIDE_PROMOTE)
		return true;
	return decision->verb <= DECIDE_PREEMPT &&
	       job->allowed & domain->usable & seat_bit(decision->seat) &&
	       linked_to(domain, decision->seat) == decision->victim;
}

/* Gives a seat to the decision's job, or to none. Its last job waits. Needs the domain's lock. */
static inline void hand_over(struct domain *domain, struct decision *decision, s64 now)
{
	struct job *loser;

	decision->victim = linked_to(domain, decision->seat);
	set_link(domain, decision->seat, decision->job);
	if (decision->job)
		link(domain, decision->job, decision->seat);
	if (!decision->victim)
		return;
	loser = job_at(decision->victim);
	loser->state = JOB_WAITING;
	loser->counts.preemptions += !!decision->job;
	domain->counts.preemptions += !!decision->job;
	charge(loser, now);
}

/* Needs the domain's lock. */
static inline void apply(struct domain *domain, struct decision *decision, s64 now)
{
	if (decision->job && decision->verb != DECIDE_TRACE_ZERO)
		queue_remove(&domain->ready, decision->job);
	barrier();
	change_standing(decision);
	if (tracing && decision->job && decision->verb != DECIDE_ASSIGN) {
		struct job *job = job_at(decision->job);

		decision->reaches_zero = !job->zero_traced && laxity(job, now) <= margin;
		job->zero_traced |= decision->reaches_zero;
	}
	switch (decision->verb) {
	case DECIDE_TRACE_ZERO:
		break;
	case DECIDE_LOSE:
	case DECIDE_PROMOTE:
		break;
	case DECIDE_RESTORE:
		domain->usable |= seat_bit(decision->seat);
		break;
	case DECIDE_WITHHOLD:
		domain->usable &= ~seat_bit(decision->seat);
		/* fall through */
	default:
		hand_over(domain, decision, now);
	}
	end_change(domain);
}

/* Applies a decision, unless the domain has changed since `version`. Returns whether it did. */
ALONE bool commit(struct decision *decision GIVEN, u32 version, s64 now)
{
	struct domain_lock *lock = lock_of(decision->domain);
	struct domain *domain = domain_at(decision->domain);
	u32 timer = this_timer();

	if (!lock)
		return false;
	bpf_spin_lock(&lock->lock);
	if (domain->version != version) {
		bpf_spin_unlock(&lock->lock);
		return false;
	}
	if (decision->verb != DECIDE_WAIT) {
		apply(domain, decision, now);
	} else if (decision->until < domain->alarm) {
		domain->alarm = decision->until;
		domain->alarm_timer = timer;
	} else {
		decision->until = NEVER;
	}
	bpf_spin_unlock(&lock->lock);
	return true;
}

ALONE int trace_decision(const struct decision *decision GIVEN, s64 now)
{
	const struct job *job = job_at(decision->job), *loser = job_at(decision->victim);
	struct event event = { now, .tid = job->tid, .laxity = laxity(job, now) };

	event.cpu = bpf_get_smp_processor_id();
	if (decision->reaches_zero)
		trace(&event, TRACED_ZERO_LAXITY, 0);
	if (decision->verb == DECIDE_LOSE)
		trace(&event, TRACED_LOST, 0);
	event.cpu = cpu_in(domain_at(decision->domain), decision->seat);
	if (decision->verb == DECIDE_ASSIGN)
		trace(&event, TRACED_ASSIGN, 0);
	else if (decision->verb == DECIDE_PREEMPT)
		trace(&event, TRACED_PREEMPT, loser->tid, laxity(loser, now), decision->reason);
	else if (decision->verb == DECIDE_WITHHOLD)
		trace(&event, TRACED_WITHHOLD, decision->reason);
	else if (decision->verb == DECIDE_RESTORE)
		trace(&event, TRACED_RESTORE, 0);
	return 0;
}

/* Does what follows from a decision that has been applied. */
ALONE int follow_up(const struct decision *decision GIVEN, u32 spared_job, s32 spared_cpu, s64 now)
{
	u32 cpu = cpu_in(domain_at(decision->domain), decision->seat), verb = decision->verb;
	const struct job *job = job_at(decision->job);
	bool links = verb == DECIDE_ASSIGN || verb == DECIDE_PREEMPT;
	u32 requeued = verb == DECIDE_LOSE || verb == DECIDE_PROMOTE ? decision->job : decision->victim;

	if (tracing)
		trace_decision(decision, now);
	if (links && !user_engine && cpu_at(cpu)->idle)
		scx_bpf_test_and_clear_cpu_idle(cpu);
	if (cpu != spared_cpu &&
	    (links ? decision->job != spared_job : verb == DECIDE_WITHHOLD && requeued))
		kick(cpu);
	/* A thread that overran may still be running elsewhere, as untagged work. */
	if (links && job->since && job->cpu != cpu && !link_of(cpu_at(job->cpu)))
		kick(job->cpu);
	if (requeued)
		file_job(requeued, decision->domain, now);
	if (user_engine && (verb == DECIDE_WITHHOLD || verb == DECIDE_RESTORE))
		nudge(decision->victim);
	return 0;
}

/* An atomic read, so that no read of the tables moves ahead of it. */
static inline u32 version_of(struct domain *domain)
{
	return __sync_fetch_and_add(&domain->version, 0);
}

/* Whether another step could find anything, after one that was applied. */
static inline bool leaves_more(const struct domain *domain, const struct decision *decision)
{
	return decision->verb != DECIDE_ASSIGN || decision->until < domain->alarm ||
	       watches_budget(domain, job_at(decision->job)) ||
	       cpu_at(cpu_in(domain, decision->seat))->withhold_at != NEVER;
}

/*
 * Does one chore, or else carries out one decision. Returns whether there may be more.
 *
 * It reads the tables without the lock, and takes it only to apply what it found. If they changed
 * meanwhile, what it read may be nonsense, and it is thrown away.
 */
ALONE bool step(u32 id, u32 spared_job, s32 spared_cpu)
{
	struct survey survey = { .decision = { .domain = id, .until = NEVER } };
	struct decision *decision = &survey.decision;
	struct domain *domain = domain_at(id);
	u32 version = version_of(domain);
	s64 now = bpf_ktime_get_ns();

	if (!find_chore(&survey, domain, now)) {
		if (user_engine)
			wait_until(decision, domain->agent_alarm);
		else if (domain->ready)
			decide(decision, domain, now);
	}
	if (survey.change.ticket.slot) {
		change_job(&survey.change);
		return true;
	}
	/* This comes last, so that tracing does not delay a preemption. */
	if (tracing && decision->verb == DECIDE_WAIT) {
		decision->job = newly_at_zero(domain->ready, now);
		decision->verb = decision->job ? DECIDE_TRACE_ZERO : DECIDE_WAIT;
	}
	if (decision->verb == DECIDE_WAIT && decision->until >= domain->alarm)
		return version_of(domain) != version;
	if (!commit(decision, version, now))
		return true;
	if (decision->verb != DECIDE_WAIT) {
		follow_up(decision, spared_job, spared_cpu, now);
		return leaves_more(domain, decision);
	}
	if (decision->until != NEVER)
		arm(decision->until);
	return false;
}

/* Interrupts are off while a domain settles, so a long run of steps is finished from a timer. */
#define MAX_STEPS 256

/* Steps until nothing is left to do now, and a timer is set for when something may be. */
ALONE int settle_domain(u32 id, u32 spared_job, s32 spared_cpu)
{
	for_each_below(steps, MAX_STEPS) {
		if (!step(id, spared_job, spared_cpu))
			return 0;
	}
	domain_at(id)->alarm = bpf_ktime_get_ns();
	return arm(domain_at(id)->alarm + RETRY);
}

static __always_inline void settle(u32 id, struct spared spared)
{
	settle_domain(id, spared.job, spared.cpu);
}
