/* SPDX-License-Identifier: GPL-2.0-only */
/* How much of its laxity a job may spend under llzl-plus: what its thread has earned. */
#pragma once

#include "job.h"

/* A thread earns its allowance in this many jobs, and each leaves a quarter of the doubt. */
#define FULL_TRUST 3
#define TRUST_SHIFT 2
/* What a thread needs comes off its allowance this many times, as each wait can be held up too. */
#define NEED_FACTOR 4
/* A need is forgotten by a 256th with each job, so that a rare one is remembered. */
#define NEED_DECAY_SHIFT 8

/* What the jobs that it led to have taken. When they began, none had yet shown how long it waits. */
static inline s64 taken_downstream(const struct job *job)
{
	s64 taken = 0;

	if (!job->conduct.follower)
		return 0;
#pragma unroll
	for (int stage = 1; stage < MAX_CHAIN; stage++) {
		job = job_at(job->conduct.follower);
		taken += job->tag.wcet + job->conduct.waited;
	}
	return taken;
}

/* The job ends, and the next is dated `time`. Learns what it needed that its tag does not say. */
static inline void learn(struct job *job, s64 time)
{
	struct conduct *conduct = &job->conduct;
	s64 off_grid = time - next_release(job), need;

	if (job->state != JOB_NEW && !job->rhythm.start_up) {
		/* A release that is later than this is no jitter, but a sporadic thread's pause. */
		s64 jitter = 2 * off_grid < job->tag.period ? distance(off_grid, 0) : 0;
		s64 excess = job->state == JOB_THROTTLED ? job->tag.deadline :
							   job->budget.used - job->tag.wcet;

		conduct->tail = conduct->waited + max(conduct->downstream, taken_downstream(job));
		conduct->tail = min(conduct->tail, job->tag.deadline);
		need = conduct->tail + max(excess, 0) + max(jitter, conduct->upstream);
		conduct->need = max(min(need, job->tag.deadline),
				    conduct->need - (conduct->need >> NEED_DECAY_SHIFT));
		conduct->trust += conduct->trust < FULL_TRUST;
	}
	conduct->waited = conduct->downstream = conduct->follower = 0;
}

/* The job goes on after a wait that ended at `time`. */
static inline void learn_wait(struct job *job, s64 time)
{
	job->conduct.waited += time - job->rhythm.slept;
}

/*
 * `job` is released at `time`. If that is by a job on this CPU, each must leave time for the other.
 * Nothing but that CPU and the waker's own release writes its `downstream` and `follower`.
 */
static inline void learn_chain(struct job *job, u32 slot, s64 time)
{
	struct job *waker = job_at(job->rhythm.waker);

	job->conduct.upstream = 0;
	if (!job->rhythm.waker)
		return;
	waker->conduct.follower = slot;
	job->conduct.upstream = min(time - waker->release + waker->conduct.upstream, job->tag.deadline);
	waker->conduct.downstream = max(waker->conduct.downstream, job->tag.wcet + job->conduct.tail);
}

static inline void update_allowance(struct job *job)
{
	struct conduct *conduct = &job->conduct;
	s64 spare = job->tag.deadline - job->tag.wcet - margin;

	if (!(job->wishes.flags & WISH_TRUSTED)) {
		spare = unknown(max(spare - NEED_FACTOR * conduct->need, 0));
		if (conduct->trust < FULL_TRUST)
			spare -= spare >> (conduct->trust * TRUST_SHIFT & 63);
	}
	conduct->allowance =
		max(min(unknown(spare), min(job->wishes.cap, job->booking.grant.limit)), 0);
}

static inline void set_wishes(struct job *job, const struct wishes *wishes)
{
	job->wishes = *wishes;
	update_allowance(job);
}
