/* SPDX-License-Identifier: GPL-2.0-only */
/* Events for the trace and the probes. None may be sent under a domain's lock. */
#pragma once

#include "lanes.h"

/* Fixed at the start, so that the verifier removes the tracing code when it is off. */
SETTING bool tracing;

/* `event` holds the time, thread, CPU and laxity; the rest are the kind's own values. */
#define trace(event, what, ...)                                                 \
	do {                                                                    \
		if (tracing) {                                                  \
			s64 given[3] = { __VA_ARGS__ };                         \
                                                                                \
			(event)->kind = what;                                   \
			__builtin_memcpy((event)->value, given, sizeof(given)); \
			send_event(event);                                      \
		}                                                               \
	} while (0)

static __always_inline void trace_terms(struct event *event, const struct job *job)
{
	const struct terms *terms = &job->terms;
	u64 home = has_lane(job) ? cpu_in(domain_at(job->domain), terms->lane) : MAX_CPUS;

	event->name[0] = job->booking.grant.period;
	event->name[1] = job->stage | job->booking.in_lane << 8 | home << 16;
	trace(event, TRACED_TERMS, terms->reserve, terms->lane_reserve, terms->lane_deadline);
}

__noinline int trace_change(u32 slot, const struct notes *notes __arg_nonnull)
{
	const struct job *job = job_at(slot);
	struct event event = { notes->now, .tid = job->tid, .laxity = laxity(job, notes->now) };

	event.cpu = notes->linked || notes->unlinked ? notes->cpu : this_cpu();
	if (notes->stopped)
		trace(&event, TRACED_STOP, notes->stop_remaining);
	if (notes->behind)
		trace(&event, TRACED_BEHIND, notes->behind, notes->missed_behind);
	if (notes->overran && !notes->replenished)
		trace(&event, TRACED_OVERRUN, job->budget.used);
	if (notes->completed)
		trace(&event, TRACED_COMPLETE, notes->used);
	if (notes->missed)
		trace(&event, TRACED_MISS, notes->lateness);
	if (notes->unclear)
		trace(&event, TRACED_UNCLEAR, notes->unclear);
	if (notes->blocked)
		trace(&event, TRACED_BLOCKED, job->loan.holders[0]);
	if (notes->woken)
		trace(&event, TRACED_WOKEN, 0);
	if (notes->moved)
		trace(&event, TRACED_AFFINITY, job->domain, job->allowed);
	if (notes->released)
		trace(&event, TRACED_RELEASE, job->release, job->deadline, job->budget.remaining);
	else if (notes->replenished)
		trace(&event, TRACED_REPLENISH, job->release, job->deadline, notes->used);
	if (notes->resumed || notes->replenished > notes->released) {
		trace(&event, TRACED_RESUME, job->budget.remaining);
		if (job->rhythm.signalled)
			trace(&event, TRACED_SIGNALLED, 0);
	}
	if (notes->overran && notes->replenished)
		trace(&event, TRACED_OVERRUN, job->budget.used);
	if (notes->renewed)
		trace_terms(&event, job);
	if (notes->linked)
		trace(&event, TRACED_ASSIGN, 0);
	if (notes->untagged)
		trace(&event, TRACED_UNTAG, 0);
	return 0;
}

__noinline int trace_decision(const struct decision *decision __arg_nonnull, s64 now)
{
	const struct job *job = job_at(decision->job), *loser = job_at(decision->victim);
	struct event event = { now, .cpu = this_cpu(), .tid = job->tid, .laxity = laxity(job, now) };

	if (decision->reaches_zero)
		trace(&event, TRACED_ZERO_LAXITY, 0);
	if (decision->verb == DECIDE_LOSE)
		trace(&event, TRACED_LOST, 0);
	if (decision->verb == DECIDE_PROMOTE && keeps_allowances())
		trace_terms(&event, job);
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
