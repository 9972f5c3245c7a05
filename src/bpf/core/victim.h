/* SPDX-License-Identifier: GPL-2.0-only */
/* Whose CPU a job takes: a free one, or else a victim's. Every policy chooses here. */
#pragma once

#include "lanes.h"

/* Further apart than any two times, so that one key orders by tier first. */
#define TIER (1LL << 60)

/* The victim is the running job with the most of one of these. */
enum measure {
	BY_LAXITY, /* LLZL, and kernel threads */
	BY_DEADLINE, /* EDF and EDZL */
	BY_SPARE, /* llzl-plus: whether it can wait, and then when it is due */
	BY_DUE,
	BY_LANE_DEADLINE,
};

/* Orders urgent jobs before the others, lost ones after them, and each kind by deadline. */
static inline s64 tiered_deadline(const struct job *job)
{
	return job->deadline + ((job->stage == STAGE_LOST) - (job->stage == STAGE_URGENT)) * TIER;
}

/* The job's deadline, or its grant's period later if it has been given up. */
static inline s64 due(const struct job *job)
{
	return job->deadline + (job->stage == STAGE_LOST ? job->booking.grant.period : 0);
}

/*
 * Whether a running job can give up its CPU without missing for that. An urgent one never does, even if
 * its account has been corrected since, for it would take the CPU back at once.
 */
static inline bool can_wait(const struct job *job, s64 now)
{
	return job->stage >= STAGE_LATE || (job->stage != STAGE_URGENT && laxity(job, now) > margin);
}

__noinline s64 victim_score(u32 slot, u32 measure, s64 now)
{
	const struct job *job = job_at(slot);

	if (measure == BY_LAXITY)
		return latest_start(job, now);
	if (!keeps_allowances())
		return tiered_deadline(job);
	if (measure == BY_LANE_DEADLINE)
		return job->terms.lane_deadline;
	return due(job) + (measure == BY_SPARE && can_wait(job, now) ? TIER : 0);
}

__noinline bool loses_tie(u32 slot, u32 other)
{
	return wins_tie(other, slot);
}

/* The job on `seats` with the highest score, or 0. */
__noinline u32 victim(const struct domain *domain __arg_nonnull, u64 seats, u32 measure, s64 now)
{
	s64 highest = zero;
	u32 found = zero;

	for_each_of(rest, seats) {
		u32 slot = linked_to(domain, lowest_seat(rest));
		s64 score = victim_score(slot, measure, now);

		if (!found || score > highest || (score == highest && loses_tie(slot, found))) {
			highest = score;
			found = slot;
		}
	}
	return found;
}

static inline u64 narrow(u64 seats, u64 wanted)
{
	return seats & wanted ?: seats;
}

/* Rules 1 and 2: which of the `free` seats a job takes. */
__noinline u32 choose_seat(const struct domain *domain __arg_nonnull, u32 last, u64 free)
{
	free = narrow(free, domain->quiet_cores);
	free = narrow(free, last < MAX_SEATS ? seat_bit(last) : 0);
	return lowest_seat(narrow(free, domain->idle));
}

/* These make `decision`, and return whether there is something to do. */

static inline bool assign(struct decision *decision, const struct domain *domain, u64 seats)
{
	const struct job *job = job_at(decision->job);

	decision->verb = DECIDE_ASSIGN;
	decision->seat = choose_seat(domain, job->seat, seats & job->allowed & ~domain->occupied);
	return true;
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
	decision->until = min(decision->until, time);
	return false;
}
