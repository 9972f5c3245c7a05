/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Budgets: how much CPU time a job may have, and how it is charged.
 *
 * A job may use its WCET. Behind that is a token bucket, which fills at WCET / period whatever we
 * take the job boundaries to be, so no pattern of sleeps or locks gets a thread more in the long run.
 * What it lends is a debt, which is paid from what the bucket cannot hold. So a loan limits only later
 * loans, and never the thread's own work.
 */
#pragma once

#include "booking.h"

#define RATE_SHIFT 20
/* Holds a WCET that is shifted so. A simulated one may be far longer than any tag's. */
#ifndef WIDE
#define WIDE u64
#endif

/* A job that is over its budget by this little may finish. */
static inline s64 leeway(void)
{
	return margin >> 2;
}

/* What has been taken from a running job since its last charge, for which it does not pay. */
static inline s64 time_lost(const struct job *job, s64 now)
{
	return max(now - job->budget.since -
			   max(own_time(job->budget.cpu, now) - job->budget.own_time, 0),
		   0);
}

/* When a running job will have used up its budget, if it loses no time. */
static inline s64 exhausted_at(const struct job *job)
{
	return job->budget.since + job->budget.remaining + leeway();
}

/* When a running job will have had all that its lane owes it. */
static inline s64 leg_ends_at(const struct job *job)
{
	return job->booking.in_lane ?
		       job->budget.since + job->terms.leg_budget - job->booking.spent + leeway() :
		       NEVER;
}

static inline void account(struct job *job, s64 ran)
{
	job->budget.cpu_time += ran;
	if (job->budget.borrowed)
		job->budget.lent += ran;
	else
		job->budget.used += ran;
	spend_booking(job, ran);
	if (is_ready(job)) {
		job->budget.remaining -= ran;
		job->budget.tokens -= ran * !job->budget.borrowed;
		job->budget.debt += ran * job->budget.borrowed;
	}
}

static inline void mark_time(struct job *job, s64 now)
{
	job->budget.since = now;
	job->budget.own_time = own_time(job->budget.cpu, now);
}

/* The thread `tid`, whose CPU clock reads `cpu_time`, begins to run on the job's account. */
static inline void open_account(struct job *job, s32 tid, u32 cpu, s64 now, s64 cpu_time)
{
	job->budget.cpu = cpu;
	mark_time(job, now);
	job->budget.cpu_time = cpu_time;
	job->budget.borrowed = tid != job->tid;
}

static inline void close_account(struct job *job)
{
	job->budget.since = job->budget.borrowed = 0;
}

/* Brings a running job's account up to `now` by its CPU's own time. */
static inline void charge(struct job *job, s64 now)
{
	if (job->budget.since && now > job->budget.since) {
		account(job, now - job->budget.since - time_lost(job, now));
		mark_time(job, now);
	}
}

/*
 * The same, but by the thread's CPU clock if that says less, as it may when a host has taken the CPU.
 * It may also hold time of the thread before: see keep_cpu_clocks_true().
 */
static inline void charge_exactly(struct job *job, s64 now, s64 cpu_time)
{
	account(job,
		min(cpu_time - job->budget.cpu_time, now - job->budget.since - time_lost(job, now)));
	mark_time(job, now);
}

/* What the bucket holds beyond a WCET. It lets a release come half a period early at no cost. */
static inline s64 most_savings(const struct job *job)
{
	return job->tag.wcet >> 1;
}

static inline void refill(struct job *job, s64 time)
{
	s64 elapsed = min(time - job->budget.refilled, 4 * job->tag.period), overflow;

	job->budget.tokens = max(job->budget.tokens, -job->tag.wcet);
	if (elapsed <= 0)
		return;
	job->budget.tokens += (WIDE)elapsed * job->budget.rate >> RATE_SHIFT;
	overflow = max(job->budget.tokens - job->tag.wcet - most_savings(job), 0);
	job->budget.tokens -= overflow;
	job->budget.debt = max(job->budget.debt - overflow, 0);
	job->budget.refilled = time;
}

/* Whether the budget that is left fits the thread's rate until its deadline: the constant bandwidth
 * server's test. */
static inline bool fits_rate(const struct job *job, s64 time)
{
	return job->budget.remaining <=
	       (s64)((WIDE)(job->deadline - time) * job->budget.rate >> RATE_SHIFT);
}

/* What the bucket has for whoever runs as the job. */
static inline s64 tokens_at_hand(const struct job *job)
{
	return job->budget.tokens - (is_lending(job) ? job->budget.debt : 0);
}

static inline void limit_loan(struct job *job)
{
	if (is_lending(job))
		job->budget.remaining = min(job->budget.remaining, tokens_at_hand(job));
}

/* The budget of a job, dated `time`, that has already used `used`. */
static inline void grant_budget(struct job *job, s64 time, s64 used)
{
	refill(job, time);
	job->budget.remaining = min(job->tag.wcet - used, job->budget.tokens);
	job->budget.granted = job->budget.remaining + used;
	job->budget.used = used;
	job->budget.lent = 0;
	limit_loan(job);
}

/* Lets a job that has used up its budget go on with what earlier jobs saved. Returns whether it can. */
static inline bool draw_on_savings(struct job *job)
{
	if (tokens_at_hand(job) <= leeway())
		return false;
	job->budget.remaining = tokens_at_hand(job);
	if (!is_lending(job))
		job->budget.granted = job->budget.used + job->budget.tokens;
	return true;
}

/* The job has yielded. */
static inline void forfeit_budget(struct job *job)
{
	job->budget.remaining = min(job->budget.remaining, 0);
}

/* What the job lent leaves it the time for its own work. */
static inline void refund_loan(struct job *job)
{
	job->budget.remaining = job->budget.granted - job->budget.used;
}

/* A new tag holds from the next job. The bucket stays as full as it was. */
static inline void set_tag(struct job *job, const struct tag *tag)
{
	job->budget.tokens += tag->wcet - job->tag.wcet;
	job->tag = *tag;
	job->budget.rate = (((WIDE)tag->wcet << RATE_SHIFT) + tag->period - 1) / (u64)tag->period;
}

/* Gives a thread its first tag, and the savings of one that has never run. */
static inline void open_budget(struct job *job, const struct tag *tag)
{
	set_tag(job, tag);
	job->budget.tokens += most_savings(job);
}
