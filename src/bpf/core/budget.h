/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Budgets: how much CPU time a job may have, how it is charged, and when a timer watches it.
 * All that writes needs the domain's lock.
 *
 * A job may use its WCET. Behind that is a token bucket, which fills at WCET / period whatever we
 * take the job boundaries to be, so no pattern of sleeps or locks gets a thread more in the long run.
 */
#pragma once

#include "allowance.h"

#define RATE_SHIFT 20

/* A job that is over its budget by this little may finish. */
static inline s64 leeway(void)
{
	return margin >> 2;
}

/* When a running job will have used up its budget. */
static inline s64 exhausted_at(const struct job *job)
{
	return job->since + job->remaining + leeway();
}

/* When a running job will have had all that its lane owes it. */
static inline s64 leg_ends_at(const struct job *job)
{
	return job->in_lane ? job->since + job->terms.leg_budget - spent(job) + leeway() : NEVER;
}

/*
 * A budget needs a timer only if overrunning it would hold up another job, or if the thread has
 * overrun before. The tick sees to the rest, which saves most jobs the cost of a timer.
 */
static inline bool watches_budget(const struct domain *domain, const struct job *job)
{
	return domain->ready || job->counts.overruns;
}

static inline void account(struct job *job, s64 ran)
{
	job->cpu_time += ran;
	if (job->borrowed) {
		job->loan.lent += ran;
	} else {
		job->used += ran;
		job->used_since_woke += ran;
	}
	if (is_ready(job)) {
		job->remaining -= ran;
		job->tokens -= ran;
	}
}

/* Brings a running job's account up to `now` by the wall clock. */
static inline void charge(struct job *job, s64 now)
{
	if (job->since && now > job->since) {
		account(job, now - job->since);
		job->since = now;
	}
}

/*
 * The same by the thread's CPU clock, which corrects the wall clock's estimate for interrupts. That
 * clock may also hold time of the thread before: see keep_cpu_clocks_true().
 */
static inline void charge_exactly(struct job *job, s64 now, s64 cpu_time)
{
	account(job, min(cpu_time - job->cpu_time, now - job->since));
	job->since = now;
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
	s64 elapsed = min(time - job->refilled, 3 * job->tag.period);

	job->tokens = max(job->tokens, -job->tag.wcet);
	if (elapsed <= 0)
		return;
	job->tokens += (u64)elapsed * job->rate >> RATE_SHIFT;
	job->tokens = min(job->tokens, job->tag.wcet + most_savings(job));
	job->refilled = time;
}

/* The budget of a job, dated `time`, that has already used `used`. */
static inline void grant_budget(struct job *job, s64 time, s64 used)
{
	refill(job, time);
	job->remaining = min(job->tag.wcet - used, job->tokens);
	job->granted = job->remaining + used;
	job->used = job->used_since_woke = used;
	job->loan.lent = 0;
}

/* Lets a job that has used up its budget go on with what earlier jobs saved. Returns whether it can. */
static inline bool draw_on_savings(struct job *job)
{
	if (job->tokens <= leeway())
		return false;
	job->remaining = job->tokens;
	if (!is_lending(job))
		job->granted = job->used + job->tokens;
	return true;
}

/* What the job lent stays taken from the bucket, but leaves it the time for its own work. */
static inline void refund_loan(struct job *job)
{
	job->remaining = job->granted - job->used;
}

/* A new tag holds from the next job. The bucket stays as full as it was. */
static inline void set_tag(struct job *job, const struct tag *tag)
{
	job->tokens += tag->wcet - job->tag.wcet;
	job->tag = *tag;
	job->rate = (((u64)tag->wcet << RATE_SHIFT) + tag->period - 1) / (u64)tag->period;
}
