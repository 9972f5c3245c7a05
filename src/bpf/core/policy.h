/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The policies: the twin of src/policy, which a test holds it to. docs/policies.md numbers the
 * rules. Deciding neither changes the tables nor holds their lock: see step().
 */
#pragma once

#include "llzl_plus.h"

static inline bool by_deadline(void)
{
	return policy == POLICY_EDF || policy == POLICY_EDZL;
}

/* A job's key in the ready queue. */
static inline s64 rank(const struct job *job)
{
	if (keeps_allowances())
		return rank_by_stage(job);
	if (!by_deadline() && job->stage == STAGE_PATIENT)
		return filed_start(job);
	return tiered_deadline(job);
}

/* When a waiting job is next to be promoted. */
static inline s64 promotion_time(const struct job *job)
{
	if (keeps_allowances())
		return max(next_promotion(job), 0);
	if (policy == POLICY_EDZL && job->stage == STAGE_PATIENT)
		return max(filed_start(job) - margin, 0);
	return NEVER;
}

/* Rule 3 of LLZL: a job at zero laxity preempts the one with the most, if that has any. */
static inline bool zero_laxity(struct decision *decision, const struct domain *domain,
			       const struct job *job, u64 seats, s64 now)
{
	u32 slot = victim(domain, seats, BY_LAXITY, now);

	if (laxity(job_at(slot), now) <= margin)
		return false;
	if (laxity(job, now) <= margin)
		return preempt(decision, slot, REASON_ZERO_LAXITY);
	return wait_until(decision, latest_start(job, now) - margin);
}

/* EDF and EDZL. */
static inline bool outranks(struct decision *decision, const struct domain *domain,
			    const struct job *job, u64 seats, s64 now)
{
	u32 slot = victim(domain, seats, BY_DEADLINE, now);

	if (rank(job) >= rank(job_at(slot)))
		return false;
	return preempt(decision, slot,
		       job->stage == STAGE_URGENT ? REASON_ZERO_LAXITY : REASON_PRIORITY);
}

/* Whether a waiting job gets a CPU. If not, `walk` gains the seats that no later job can have. */
__noinline bool gets_cpu(struct decision *decision __arg_nonnull,
			 const struct domain *domain __arg_nonnull, struct walk *walk __arg_nonnull,
			 s64 now)
{
	const struct job *job = job_at(decision->job);
	u64 seats = job->allowed & domain->usable;

	if (!(seats & ~walk->seen))
		return false;
	if (seats & ~domain->occupied) {
		if (keeps_allowances())
			put_patient_job_first(decision, domain, seats & ~domain->occupied);
		return assign(decision, domain, seats);
	}
	if (keeps_allowances())
		return contend(decision, domain, walk, seats, now);
	walk->seen |= seats;
	if (by_deadline())
		return outranks(decision, domain, job, seats, now);
	return zero_laxity(decision, domain, job, seats, now);
}

/* Makes the next decision. With DECIDE_WAIT, `until` is lowered to when the next may be due. */
__noinline int decide(struct decision *decision __arg_nonnull,
		      const struct domain *domain __arg_nonnull, s64 now)
{
	s64 soonest = node_at(domain->ready)->soonest;
	struct walk walk = { zero, zero };

	if (soonest <= now) {
		decision->verb = DECIDE_PROMOTE;
		decision->job = queue_first_due(domain->ready, now);
		return 0;
	}
	wait_until(decision, soonest);
	if (keeps_allowances() && domain->busy_lanes && serves_entitled(decision, domain, &walk, now))
		return 0;
	for_each_queued(slot, domain->ready) {
		decision->job = slot;
		if (gets_cpu(decision, domain, &walk, now))
			return 0;
		if (walk.seen == domain->usable)
			break;
	}
	decision->verb = DECIDE_WAIT;
	decision->job = 0;
	return 0;
}
