/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A job's states, and the arithmetic of laxity. The headers in this folder follow one thread's jobs,
 * and know no queue, lock or timer, so the simulator runs them too. In the core, whatever writes to a
 * job needs the lock of its domain.
 *
 *              wake                     decisions
 *   NEW, ASLEEP ---> WAITING <---------------------------> LINKED
 *        ^              ^                                   |  |
 *        |              +--- next period --- THROTTLED <----+  | yield
 *      sleep,           |                           overrun    |
 *   from any state      +--- next period --- PARKED <----------+
 *
 * A THROTTLED thread runs as untagged work. A PARKED one does not run. While the thread waits for a
 * lock, its job goes through the same states for the holder: see ../loans.h.
 */
#pragma once

#include "../basics.h"

SETTING u32 policy = POLICY_LLZL_PLUS;
/* The laxity that counts as zero. It covers timer and switch latency. */
SETTING s64 margin;

/* The includer has the tables. */
static inline struct job *job_at(u32 slot);
static inline struct lane *lane_at(const struct domain *domain, u32 seat);
static inline struct program *program_of(const struct job *job);
static inline s64 own_time(u32 cpu, s64 now);

static inline bool keeps_allowances(void)
{
	return policy == POLICY_LLZL_PLUS;
}

static inline bool is_asleep(const struct job *job)
{
	return job->state == JOB_NEW || job->state == JOB_ASLEEP;
}

static inline bool is_ready(const struct job *job)
{
	return job->state == JOB_WAITING || job->state == JOB_LINKED;
}

static inline bool is_dormant(const struct job *job)
{
	return job->state == JOB_THROTTLED || job->state == JOB_PARKED;
}

/* Whether it has yielded to other jobs for a moment, and not for the rest of its period. */
static inline bool gives_way(const struct job *job)
{
	return job->state == JOB_PARKED && job->rhythm.is_forced;
}

/* Whether a tagged thread waits for the policy, instead of running as untagged work. */
static inline bool is_held(const struct job *job)
{
	return (job->state == JOB_PARKED || is_ready(job)) && job->allowed;
}

static inline bool is_lending(const struct job *job)
{
	return job->loan.entry;
}

/* Whether the job has a CPU for its own thread. */
static inline bool has_own_cpu(const struct job *job)
{
	return job->state == JOB_LINKED && !is_lending(job);
}

/* The thread that a CPU runs for the job. */
static inline s32 runner_of(const struct job *job)
{
	return is_lending(job) ? job->loan.runner : job->tid;
}

static inline s64 next_release(const struct job *job)
{
	return job->release + job->tag.period;
}

static inline s64 remaining(const struct job *job, s64 now)
{
	return job->budget.since ? job->budget.remaining - max(now - job->budget.since, 0) :
				   job->budget.remaining;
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

/* The latest start as of the job's last charge, by which it is queued. */
static inline s64 filed_start(const struct job *job)
{
	return job->deadline - job->budget.remaining;
}

/* The CPU time that the job has had, its own and what it has lent, as of its last charge. */
static inline s64 spent(const struct job *job)
{
	return job->budget.used + job->budget.lent;
}
