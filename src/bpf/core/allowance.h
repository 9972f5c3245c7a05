/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * How much of its laxity a job may spend under llzl-plus, and the terms that follow from that: the
 * twin of src/policy/allowance.rs and terms.rs. Everything here needs the domain's lock.
 */
#pragma once

#include "job.h"

static inline bool keeps_allowances(void)
{
	return policy == POLICY_LLZL_PLUS;
}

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

	if (job->state != JOB_NEW && !job->start_up) {
		/* A release that is later than this is no jitter, but a sporadic thread's pause. */
		s64 jitter = 2 * off_grid < job->tag.period ? distance(off_grid, 0) : 0;
		s64 excess =
			job->state == JOB_THROTTLED ? job->tag.deadline : job->used - job->tag.wcet;

		conduct->tail = conduct->waited + max(conduct->downstream, taken_downstream(job));
		conduct->tail = min(conduct->tail, job->tag.deadline);
		need = conduct->tail + max(excess, 0) + max(jitter, conduct->upstream);
		conduct->need = max(min(need, job->tag.deadline),
				    conduct->need - (conduct->need >> NEED_DECAY_SHIFT));
		conduct->trust += conduct->trust < FULL_TRUST;
	}
	conduct->waited = conduct->downstream = conduct->follower = 0;
}

/*
 * `waker`, which runs on this CPU, releases `job` at `time`. Each must leave time for the other.
 * Nothing but that CPU and the waker's own release writes its `downstream` and `follower`.
 */
static inline void learn_chain(struct job *job, u32 slot, struct job *waker, s64 time)
{
	waker->conduct.follower = slot;
	job->conduct.upstream = min(time - waker->release + waker->conduct.upstream, job->tag.deadline);
	waker->conduct.downstream = max(waker->conduct.downstream, job->tag.wcet + job->conduct.tail);
}

static inline s64 earned_allowance(const struct job *job)
{
	const struct conduct *conduct = &job->conduct;
	s64 spare = job->tag.deadline - job->tag.wcet - margin;

	if (!(job->wishes.flags & WISH_TRUSTED)) {
		spare = unknown(max(spare - NEED_FACTOR * conduct->need, 0));
		if (conduct->trust < FULL_TRUST)
			spare -= spare >> (conduct->trust * TRUST_SHIFT & 63);
	}
	return max(min(unknown(spare), min(job->wishes.cap, job->grant.limit)), 0);
}

/* The job's laxity when it has waited for `allowance` since `from`. */
static inline s64 reserve_after(const struct job *job, s64 from, s64 allowance)
{
	return filed_start(job) - (from + allowance + spent(job));
}

static inline bool has_lane(const struct job *job)
{
	return job->terms.leg_budget;
}

/* Sets the terms of a job that is not in its lane, by the grant that is in force. */
static inline void set_terms(struct job *job)
{
	const struct leg *leg = &job->grant.legs[within(spent(job) >= job->grant.legs[0].budget, 2)];
	struct terms *terms = &job->terms;
	s64 allowance = leg->allowance;

	/* Its waiting must suit the next edition too, or that could never begin. */
	if (job->next_edition && job->next_grant.legs[0].budget)
		allowance = min(allowance, job->next_grant.legs[0].allowance);
	job->allowance = earned_allowance(job);
	barrier();
	terms->reserve = max(reserve_after(job, job->release, job->allowance), margin);
	terms->leg_budget = spent(job) < leg->budget ? leg->budget : 0;
	terms->lane = leg->lane;
	terms->lane_deadline = job->booked + leg->deadline;
	terms->lane_reserve = reserve_after(job, job->booked, allowance);
}

/* When a waiting job next moves on a stage, or enters its lane. */
static inline s64 next_promotion(const struct job *job)
{
	s64 laxity = job->stage == STAGE_PATIENT ? job->terms.reserve :
		     job->stage == STAGE_EAGER	 ? margin :
						   -margin - 1;
	s64 due = job->stage < STAGE_LATE ? filed_start(job) - laxity : NEVER;

	if (has_lane(job) && !job->in_lane)
		due = min(due, filed_start(job) - job->terms.lane_reserve);
	return due;
}

/* Moves a job on as far as its laxity has fallen. Returns whether it is time to enter its lane. */
static inline bool advance(struct job *job, s64 now)
{
	s64 laxity = filed_start(job) - now;

	job->stage = max(job->stage, laxity < -margin		  ? STAGE_LATE :
				     laxity <= margin		  ? STAGE_URGENT :
				     laxity <= job->terms.reserve ? STAGE_EAGER :
								    STAGE_PATIENT);
	return laxity <= job->terms.lane_reserve;
}
