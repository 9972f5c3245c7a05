/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A domain's steps: chores, and carrying out decisions. A job is *linked* to the CPU that should run
 * it; the CPU is then kicked, and pulls the job. Each hold of the domain's lock does one thing, and
 * kicks and timers come after.
 */
#pragma once

#include "operations.h"
#include "share.h"

/* Interrupts are off while a domain settles, so a long run of steps is finished from a timer. */
#define MAX_STEPS 256

/* Who will see to a CPU without a kick. */
struct spared {
	u32 job; /* is on its way to be queued, which preempts */
	s32 cpu; /* is choosing its next thread */
};

#define SPARE_NONE ((struct spared){ .cpu = -1 })

enum chore { CHORE_NONE, CHORE_DECIDED, CHORE_RUN_OUT, CHORE_LEG };

/* What a look at a domain found. */
struct survey {
	struct decision decision;
	struct ticket ticket; /* of the job that a chore is for */
};

/* Whether a CPU that is or may be out of jobs' reach must be withheld or restored. */
__noinline bool survey_withholding(struct decision *decision __arg_nonnull,
				   const struct domain *domain __arg_nonnull, u32 seat, s64 now)
{
	const struct cpu_state *cpu = cpu_at(cpu_in(domain, seat));
	u64 bit = seat_bit(seat);
	bool taken = cpu->withhold_at <= now || !(domain->real_time & bit);
	bool withheld = taken || cpu->turn_ends > now;

	if (withheld && !taken && !(domain->usable & bit))
		withheld = !turn_must_end(domain, cpu_in(domain, seat), now);
	if (bit & (withheld ? domain->usable : ~domain->usable)) {
		decision->verb = withheld ? DECIDE_WITHHOLD : DECIDE_RESTORE;
		decision->reason = taken ? REASON_HIGHER_CLASS : REASON_UNTAGGED_SHARE;
		decision->seat = seat;
		return true;
	}
	if (withheld && !taken)
		wait_until(decision, cpu->turn_ends);
	if (linked_to(domain, seat))
		wait_until(decision, cpu->withhold_at);
	return false;
}

/* Whether any CPU must be withheld or restored. Notes which are idle. */
__noinline bool survey_cpus(struct decision *decision __arg_nonnull,
			    struct domain *domain __arg_nonnull, s64 now)
{
	u64 idle = zero, crowded = zero, plain = domain->usable & domain->real_time;

	for_each_seat(seat, domain) {
		const struct cpu_state *cpu = cpu_at(cpu_in(domain, seat));
		u64 bit = seat_bit(seat);

		if ((!(plain & bit) || cpu->withhold_at != NEVER || cpu->turn_ends > now) &&
		    survey_withholding(decision, domain, seat, now))
			return true;
		idle |= bit * cpu->idle;
		if (has_siblings && (domain->occupied & bit || !cpu->idle))
			crowded |= domain->siblings[within(seat, MAX_SEATS)];
	}
	domain->idle = idle;
	domain->quiet_cores = ~crowded;
	return false;
}

/*
 * A budget needs a timer only if overrunning it would hold up another job, or if the thread has
 * overrun before. The tick sees to the rest, which saves most jobs the cost of a timer.
 */
static inline bool watches_budget(const struct domain *domain, const struct job *job)
{
	return domain->ready || job->counts.overruns;
}

/* Whether any linked job has used up its budget, or its leg's. */
__noinline u32 survey_budgets(struct survey *survey __arg_nonnull,
			      const struct domain *domain __arg_nonnull, s64 now)
{
	for_each_seat(seat, domain) {
		u32 slot = linked_to(domain, seat);
		const struct job *job = job_at(slot);
		s64 ends, lost;

		if (!slot)
			continue;
		ends = min(exhausted_at(job), leg_ends_at(job));
		/* A job that has yet to start has no `since`. */
		if (!job->budget.since) {
			ends = max(ends, 0) + now + RETRY / 2;
		} else {
			lost = time_lost(job, now);
			if (ends <= now - lost) {
				survey->ticket = (struct ticket){ slot, job->serial };
				return exhausted_at(job) <= now - lost ? CHORE_RUN_OUT : CHORE_LEG;
			}
			/* The timer takes time from it too, and must leave it some. */
			ends = max(ends + lost, now + min(lost, leeway()));
		}
		if (watches_budget(domain, job))
			wait_until(&survey->decision, ends);
	}
	return CHORE_NONE;
}

/* A waiting job at zero laxity that the trace does not know of yet. */
__noinline u32 newly_at_zero(u32 ready, s64 now)
{
	for_each_queued(slot, ready) {
		const struct job *job = job_at(slot);

		if (laxity(job, now) > margin || job->stage == STAGE_LOST)
			break;
		if (!job->told.zero_traced)
			return slot;
	}
	return 0;
}

/* What must come before the policy's decisions. */
static __always_inline enum chore find_chore(struct survey *survey, struct domain *domain, s64 now)
{
	enum chore chore;
	u32 slot;

	if (survey_cpus(&survey->decision, domain, now))
		return CHORE_DECIDED;
	chore = domain->occupied ? survey_budgets(survey, domain, now) : CHORE_NONE;
	if (chore)
		return chore;
	slot = domain->dormant ? queue_first(domain->dormant) : 0;
	if (slot && node_at(slot)->key <= now) {
		survey->ticket = (struct ticket){ slot, job_at(slot)->serial };
		return CHORE_RUN_OUT;
	}
	if (slot)
		wait_until(&survey->decision, node_at(slot)->key);
	return CHORE_NONE;
}

/* Lends the urgency of a job whose loan is stale to a holder that can use it, or takes it back. */
__noinline int review_loan(u32 id)
{
	struct domain *domain = domain_at(id);
	u32 place = lowest_seat(domain->stale_loans), slot = blocked_at(place), serial;
	const struct job *job = job_at(slot);
	struct borrower borrower = {};
	s32 runner;

	ordered(and, &domain->stale_loans, ~seat_bit(place));
	serial = job->serial;
	runner = job->loan.runner;
	if (!is_lending(job) || is_dormant(job) ||
	    (is_ready(job) && job->budget.since && place_in_chain(job, runner) < MAX_CHAIN))
		return 0;
	find_borrower(&borrower, slot);
	if (is_ready(job) ? borrower.tid == runner && borrower.seats == job->allowed : !borrower.tid)
		return 0;
	if (is_ready(job))
		pause_job(slot, serial, runner);
	else
		lend_job(slot, serial, borrower.tid, borrower.seats);
	/* The holder may have changed its state meanwhile, and found nothing to put right. */
	mark_stale(job);
	return 0;
}

/* Begins the next edition of grants, if it may. `drafted` says that the agent has handed it all out. */
__noinline int try_edition(u32 id, bool drafted)
{
	struct domain_lock *held = lock_of(id);
	struct domain *domain = domain_at(id);
	s64 now = clock_now();

	if (!held)
		return 0;
	lock(held);
	domain->drafting &= !drafted;
	if (domain->awaited_lanes ? edition_may_begin(domain, now) : drafted)
		begin_edition(domain);
	unlock(held);
	return 0;
}

/* Whether a decision that was made elsewhere a moment ago still fits. */
__noinline bool still_fits(const struct domain *domain __arg_nonnull,
			   const struct decision *decision __arg_nonnull)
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

/* From here to commit(), the domain's lock is needed. */

/* Gives a seat to the decision's job, or to none. Its last job waits. */
static inline void hand_over(struct domain *domain, struct decision *decision, s64 now)
{
	struct job *loser;

	decision->victim = linked_to(domain, decision->seat);
	set_link(domain, decision->seat, 0);
	if (decision->job)
		link_job(domain, decision->job, decision->seat, now);
	if (!decision->victim)
		return;
	loser = job_at(decision->victim);
	loser->state = JOB_WAITING;
	count_preemption(domain, loser, decision->job);
	if (decision->verb == DECIDE_PREEMPT && decision->reason == REASON_OVERLOAD)
		give_up(loser);
	charge(loser, now);
}

static __always_inline void apply(struct domain *domain, struct decision *decision, s64 now)
{
	struct job *job = job_at(decision->job);

	if (decision->job && decision->verb != DECIDE_TRACE_ZERO)
		queue_remove(nodes_of(TREE_DOMAIN), &domain->ready, decision->job);
	barrier();
	if (tracing && decision->job && decision->verb != DECIDE_ASSIGN)
		decision->reaches_zero = note_zero_laxity(job, now);
	switch (decision->verb) {
	case DECIDE_TRACE_ZERO:
		break;
	case DECIDE_LOSE:
		give_up(job);
		break;
	case DECIDE_PROMOTE:
		promote(domain, job, now, job->node.due <= now);
		break;
	case DECIDE_RESTORE:
		domain->usable |= seat_bit(decision->seat);
		cpu_at(cpu_in(domain, decision->seat))->turn_ends = now;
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
__noinline bool commit(struct decision *decision __arg_nonnull, u32 version, s64 now)
{
	struct domain_lock *held = lock_of(decision->domain);
	struct domain *domain = domain_at(decision->domain);
	u32 timer = this_timer();

	if (!held)
		return false;
	lock(held);
	if (domain->version != version) {
		unlock(held);
		return false;
	}
	if (decision->verb != DECIDE_WAIT)
		apply(domain, decision, now);
	else if (!lower_alarm(domain, timer, decision->until))
		decision->until = NEVER;
	unlock(held);
	return true;
}

/*
 * A job has gained or lost a CPU. Its thread may borrow one only while it has none of its own. A loan
 * is paused only when its CPU finds that out, or the pause might undo the link that caused it.
 */
__noinline int review_borrowing(u32 slot)
{
	s32 tid = job_at(slot)->tid;

	for_each_of(rest, slot ? blocked_places : 0) {
		const struct job *job = job_at(blocked_at(lowest_seat(rest)));

		if (place_in_chain(job, tid) == MAX_CHAIN)
			continue;
		if (job->state == JOB_LINKED && job->loan.runner == tid)
			kick(cpu_in(domain_at(job->domain), job->seat));
		if (job_at(slot)->state == JOB_LINKED)
			continue;
		mark_stale(job);
		if (job->domain != job_at(slot)->domain)
			set_alarm(job->domain, clock_now());
	}
	return 0;
}

/* Does what follows from a decision that has been applied. */
__noinline int follow_up(const struct decision *decision __arg_nonnull, u32 spared_job, s32 spared_cpu,
			 s64 now)
{
	u32 cpu = cpu_in(domain_at(decision->domain), decision->seat), verb = decision->verb;
	const struct job *job = job_at(decision->job);
	bool links = verb == DECIDE_ASSIGN || verb == DECIDE_PREEMPT;
	u32 requeued = verb == DECIDE_LOSE || verb == DECIDE_PROMOTE ? decision->job : decision->victim;

	if (tracing)
		trace_decision(decision, now);
	if (links && cpu_at(cpu)->idle)
		reserve_cpu(cpu);
	if (cpu != spared_cpu &&
	    (links ? decision->job != spared_job : verb == DECIDE_WITHHOLD && requeued))
		kick(cpu);
	/* A thread that overran may still be running elsewhere, as untagged work. */
	if (links && job->budget.since && job->budget.cpu != cpu && job->budget.cpu != spared_cpu &&
	    !link_of(cpu_at(job->budget.cpu)))
		kick(job->budget.cpu);
	if (blocked_places) {
		review_borrowing(links ? decision->job : 0);
		review_borrowing(decision->victim);
	}
	if (requeued)
		file_job(requeued, decision->domain, now);
	if (verb == DECIDE_WITHHOLD || verb == DECIDE_RESTORE)
		tell_policy(decision->victim);
	return 0;
}

/* No read of the tables moves across this one. */
static inline u32 version_of(struct domain *domain)
{
	return ordered(add, &domain->version, 0);
}

/* Whether another step could find anything, after one that was applied. */
static inline bool leaves_more(const struct domain *domain, const struct decision *decision)
{
	return decision->verb != DECIDE_ASSIGN || decision->until < domain->alarm ||
	       watches_budget(domain, job_at(decision->job)) || domain->stale_loans ||
	       cpu_at(cpu_in(domain, decision->seat))->withhold_at != NEVER;
}

/*
 * Does one chore, or else carries out one decision. Returns whether there may be more.
 *
 * It reads the tables without the lock, and takes it only at the end. If they changed meanwhile, what
 * it read may be nonsense, and it is thrown away.
 */
__noinline bool step(u32 id, u32 spared_job, s32 spared_cpu)
{
	struct survey survey = { .decision = { .domain = id, .until = NEVER } };
	struct decision *decision = &survey.decision;
	struct domain *domain = domain_at(id);
	u32 version = version_of(domain);
	s64 now = clock_now();
	enum chore chore;

	if (domain->stale_loans)
		return !review_loan(id);
	if (domain->awaited_lanes && edition_may_begin(domain, now))
		try_edition(id, false);
	chore = find_chore(&survey, domain, now);
	if (chore == CHORE_RUN_OUT)
		run_out_job(survey.ticket.slot, survey.ticket.serial);
	if (chore == CHORE_LEG)
		end_leg(survey.ticket.slot, survey.ticket.serial);
	if (survey.ticket.slot)
		return true;
	if (chore == CHORE_NONE)
		ask_policy(decision, domain, now);
	/* This comes last, so that tracing does not delay a preemption. Promotions trace themselves. */
	if (tracing && !keeps_allowances() && decision->verb == DECIDE_WAIT) {
		decision->job = newly_at_zero(domain->ready, now);
		decision->verb = decision->job ? DECIDE_TRACE_ZERO : DECIDE_WAIT;
	}
	/* Even to do nothing takes the lock: a change that is under way has yet to move the version. */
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

/*
 * Steps until nothing is left to do now, and a timer is set for when something may be. It is inline to
 * leave a call frame spare.
 */
static __always_inline void settle(u32 id, struct spared spared)
{
	for_each_below(steps, MAX_STEPS) {
		if (!step(id, spared.job, spared.cpu))
			return;
	}
	set_alarm(id, clock_now() + RETRY);
}

/* Settles a domain whose alarm is due. */
static __always_inline void sound_alarm(u32 id, s64 now, struct spared spared)
{
	struct domain_lock *held = lock_of(id);

	if (!held)
		return;
	lock(held);
	domain_at(id)->alarm = NEVER;
	unlock(held);
	on_alarm(domain_at(id), now);
	settle(id, spared);
}

/*
 * The timer `timer` has fired. It serves that CPU and the `served - 1` after it. If that CPU has gone
 * offline we are on another, whose own timer must take over.
 */
static __always_inline void on_timer(u32 timer, u32 served)
{
	struct cpu_state *owner = cpu_at(timer);
	s64 due = __sync_lock_test_and_set(&owner->timer_at, NEVER);
	s64 now = clock_now();
	bool moved = timer != this_timer();

	if (due <= now) {
		struct event event = { .time = now, .cpu = this_cpu() };

		owner->timers++;
		owner->max_timer_lateness = max(owner->max_timer_lateness, now - due);
		note_latency(now - due);
		trace(&event, TRACED_TIMER, now - due);
	}
	for_each_below(id, nr_domains) {
		const struct domain *domain = domain_at(id);

		if (domain->alarm <= now || (moved && domain->alarm_timer == timer))
			sound_alarm(id, now, SPARE_NONE);
		else if (domain->alarm_timer == timer)
			arm(domain->alarm);
	}
	for_each_below(offset, served) {
		s64 retry_at = cpu_at(timer + offset)->retry_at;

		if (retry_at <= now || moved)
			check_cpu(timer + offset, now);
		else
			arm(retry_at);
	}
}
