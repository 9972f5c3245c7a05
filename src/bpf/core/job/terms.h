/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A job's stage, and under llzl-plus the terms that say when it moves on.
 *
 *            allowance spent         zero laxity          too late
 *   PATIENT -----------------> EAGER -----------> URGENT ----------> LATE
 *      |                         |                  |                 |
 *      +-------------------------+---- given up ----+-----------------+---> LOST
 *
 * Under the other policies a job stays PATIENT until the policy promotes it to URGENT, or gives it up.
 */
#pragma once

#include "allowance.h"
#include "booking.h"
#include "notes.h"

static inline bool has_lane(const struct job *job)
{
	return job->terms.leg_budget;
}

/* Sets the terms of a job that is not in its lane, by the grant that is in force. */
static inline void set_terms(struct job *job)
{
	const struct leg *leg =
		&job->booking.grant
			 .legs[within(job->booking.spent >= job->booking.grant.legs[0].budget, 2)];
	struct terms *terms = &job->terms;
	s64 allowance = leg->allowance;

	/* Its waiting must suit the next edition too, or that could never begin. */
	if (job->booking.next_edition && job->booking.next_grant.legs[0].budget)
		allowance = min(allowance, job->booking.next_grant.legs[0].allowance);
	update_allowance(job);
	barrier();
	/* Each is the job's laxity when it has waited for that long, and run as it has. */
	terms->reserve =
		max(filed_start(job) - (job->release + job->conduct.allowance + spent(job)), margin);
	terms->leg_budget = job->booking.spent < leg->budget ? leg->budget : 0;
	terms->lane = leg->lane;
	terms->lane_deadline = job->booking.booked + leg->deadline;
	terms->lane_reserve = filed_start(job) - (job->booking.booked + allowance + job->booking.spent);
}

/* When a waiting job next moves on a stage, or enters its lane. */
static inline s64 next_promotion(const struct job *job)
{
	s64 laxity = job->stage == STAGE_PATIENT ? job->terms.reserve :
		     job->stage == STAGE_EAGER	 ? margin :
						   -margin - 1;
	s64 due = job->stage < STAGE_LATE ? filed_start(job) - laxity : NEVER;

	if (has_lane(job) && !job->booking.in_lane)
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

/*
 * Brings the terms of a ready job up to date, and moves it on as far as they say. A lane owes nothing
 * for time in which it did not know of the job, so a job that comes back to it late is dated later.
 * That would hold back the next jobs too, so one that was released with no lane goes without instead.
 */
static __always_inline void renew(struct domain *domain, struct job *job, s64 now)
{
	s64 was_known = job->terms.leg_budget;
	s64 overdue;

	if (!job->booking.in_lane) {
		take_up_grant(domain, job);
		extend_booking(domain, job, now);
		set_terms(job);
		overdue = was_known ? 0 : max(job->terms.lane_reserve - (filed_start(job) - now), 0);
		if (overdue && !job->booking.guaranteed)
			job->terms.leg_budget = overdue = 0;
		postpone_booking(job, overdue);
		job->terms.lane_deadline += overdue;
		job->terms.lane_reserve -= overdue;
	}
	barrier();
	if (advance(job, now) && has_lane(job) && !job->booking.in_lane)
		enter_lane(domain, job, now);
}

/* Ends each change to a job: one that is ready gets its terms. */
static __always_inline void update_terms(struct domain *domain, struct job *job, struct notes *notes)
{
	if (!keeps_allowances() || !is_ready(job))
		return;
	if (notes->replenished)
		book(domain, job);
	if (notes->replenished || notes->resumed)
		job->terms.leg_budget = 0;
	barrier();
	renew(domain, job, notes->now);
	notes->renewed = true;
}

/* The policy moves a waiting job on. If that was not yet due, it goes ahead in its lane: rule 5. */
static __always_inline void promote(struct domain *domain, struct job *job, s64 now, bool was_due)
{
	u32 lane = job->terms.lane;

	if (!keeps_allowances()) {
		job->stage = STAGE_URGENT;
		return;
	}
	renew(domain, job, now);
	if (!was_due && has_lane(job) && !job->booking.in_lane && job->terms.lane == lane)
		enter_lane(domain, job, now);
}

static inline void reset_stage(struct job *job)
{
	job->stage = STAGE_PATIENT;
}

static inline void give_up(struct job *job)
{
	job->stage = STAGE_LOST;
}
