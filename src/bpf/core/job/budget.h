/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Budgets: how much CPU time a job may have, and how it is charged.
 *
 * A job may use its WCET. Behind that is a token bucket, which fills at WCET / period whatever we
 * take the job boundaries to be, so no pattern of sleeps or locks gets a thread more in the long run.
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

/* When a running job will have used up its budget. */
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
		job->budget.tokens -= ran;
	}
}

/* The thread `tid`, whose CPU clock reads `cpu_time`, begins to run on the job's account. */
static inline void open_account(struct job *job, s32 tid, u32 cpu, s64 now, s64 cpu_time)
{
	job->budget.since = now;
	job->budget.cpu_time = cpu_time;
	job->budget.cpu = cpu;
	job->budget.borrowed = tid != job->tid;
}

static inline void close_account(struct job *job)
{
	job->budget.since = job->budget.borrowed = 0;
}

/* Brings a running job's account up to `now` by the wall clock. */
static inline void charge(struct job *job, s64 now)
{
	if (job->budget.since && now > job->budget.since) {
		account(job, now - job->budget.since);
		job->budget.since = now;
	}
}

/*
 * The same by the thread's CPU clock, which corrects the wall clock's estimate for interrupts. That
 * clock may also hold time of the thread before: see keep_cpu_clocks_true().
 */
static inline void charge_exactly(struct job *job, s64 now, s64 cpu_time)
{
	account(job, min(cpu_time - job->budget.cpu_time, now - job->budget.since));
	job->budget.since = now;
}

/*
 * What the bucket holds beyond a WCET. Half of one lets a release come half a period early at no cost.
 * A very short job may need more, as it is charged for the interrupts that it meets.
 */
static inline s64 most_savings(const struct job *job)
{
	s64 for_interrupts = keeps_allowances() ? 2 * min(margin, job->tag.wcet) : 0;

	return max(job->tag.wcet >> 1, for_interrupts);
}

static inline void refill(struct job *job, s64 time)
{
	s64 elapsed = min(time - job->budget.refilled, 3 * job->tag.period);

	job->budget.tokens = max(job->budget.tokens, -job->tag.wcet);
	if (elapsed <= 0)
		return;
	job->budget.tokens += (WIDE)elapsed * job->budget.rate >> RATE_SHIFT;
	job->budget.tokens = min(job->budget.tokens, job->tag.wcet + most_savings(job));
	job->budget.refilled = time;
}

/* Whether the budget that is left fits the thread's rate until its deadline: the constant bandwidth
 * server's test. */
static inline bool fits_rate(const struct job *job, s64 time)
{
	return job->budget.remaining <=
	       (s64)((WIDE)(job->deadline - time) * job->budget.rate >> RATE_SHIFT);
}

/* The budget of a job, dated `time`, that has already used `used`. */
static inline void grant_budget(struct job *job, s64 time, s64 used)
{
	refill(job, time);
	job->budget.remaining = min(job->tag.wcet - used, job->budget.tokens);
	job->budget.granted = job->budget.remaining + used;
	job->budget.used = used;
	job->budget.lent = 0;
}

/* Lets a job that has used up its budget go on with what earlier jobs saved. Returns whether it can. */
static inline bool draw_on_savings(struct job *job)
{
	if (job->budget.tokens <= leeway())
		return false;
	job->budget.remaining = job->budget.tokens;
	if (!is_lending(job))
		job->budget.granted = job->budget.used + job->budget.tokens;
	return true;
}

/* The job has yielded. */
static inline void forfeit_budget(struct job *job)
{
	job->budget.remaining = min(job->budget.remaining, 0);
}

/* What the job lent stays taken from the bucket, but leaves it the time for its own work. */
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
