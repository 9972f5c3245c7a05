/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The lanes' books. They keep what each lane is asked for within what admission proved, whatever its
 * threads do and however grants change: see docs/admission.md. All that writes needs the domain's lock.
 *
 * A lane is *quiet* while no job has entered it. Nothing before a quiet moment can delay a job after
 * it, so that is when a thread's past is forgotten, and when a new edition of grants begins.
 */
#pragma once

#include "allowance.h"
#include "queue.h"

/* The job is put in the lane's queue afterwards, by file_job(). */
static inline void enter_lane(struct domain *domain, struct job *job, s64 now)
{
	struct lane *lane = lane_at(domain, job->terms.lane);

	job->in_lane = true;
	job->claimed = job->booked;
	if (!lane->count++) {
		lane->busy_since = now;
		domain->busy_lanes |= seat_bit(job->terms.lane);
	}
}

/* The job must be out of the lane's queue. */
static inline void leave_lane(struct domain *domain, struct job *job, s64 now)
{
	if (!job->in_lane)
		return;
	job->in_lane = false;
	job->left_lane = now;
	if (!--lane_at(domain, job->terms.lane)->count)
		domain->busy_lanes &= ~seat_bit(job->terms.lane);
}

static inline u64 lanes_of(const struct lane_grant *grant)
{
	return (u64) !!grant->legs[0].budget << (grant->legs[0].lane & (MAX_SEATS - 1)) |
	       (u64) !!grant->legs[1].budget << (grant->legs[1].lane & (MAX_SEATS - 1));
}

static inline bool busy_ever_since(const struct domain *domain, const struct leg *leg, s64 time)
{
	const struct lane *lane = lane_at(domain, leg->lane);

	return leg->budget && lane->count && lane->busy_since <= time;
}

static inline void take_up_grant(const struct domain *domain, struct job *job)
{
	if (job->next_edition && job->next_edition <= domain->edition) {
		job->grant = job->next_grant;
		job->next_edition = 0;
	}
}

/* Dates a new job for its lanes: a period after the last that entered one, if they remember that. */
static inline void book(const struct domain *domain, struct job *job)
{
	const struct lane_grant *grant = &job->grant;

	take_up_grant(domain, job);
	job->guaranteed = grant->legs[0].budget > 0;
	job->booked = job->release;
	if (busy_ever_since(domain, &grant->legs[0], job->left_lane) ||
	    busy_ever_since(domain, &grant->legs[1], job->left_lane))
		job->booked = max(job->release, job->claimed + grant->period);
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

	if (!job->in_lane) {
		take_up_grant(domain, job);
		set_terms(job);
		overdue = was_known ? 0 : max(job->terms.lane_reserve - (filed_start(job) - now), 0);
		if (overdue && !job->guaranteed)
			job->terms.leg_budget = overdue = 0;
		job->booked += overdue;
		job->terms.lane_deadline += overdue;
		job->terms.lane_reserve -= overdue;
	}
	barrier();
	if (advance(job, now) && has_lane(job) && !job->in_lane)
		enter_lane(domain, job, now);
}

/* The agent has a new grant for the job. It comes into force with the domain's next edition. */
static inline void draft_grant(struct domain *domain, struct job *job)
{
	take_up_grant(domain, job);
	job->next_grant = job->offer;
	job->next_edition = domain->edition + 1;
	job->grant.limit = job->offer.limit;
	/* A lane whose home has gone offline might never be quiet. */
	if (lanes_of(&job->grant) & ~domain->real_time)
		job->grant.legs[0].budget = job->grant.legs[1].budget = 0;
	if (!job->grant.legs[0].budget)
		job->grant.period = job->offer.period;
	domain->drafting = true;
	domain->awaited_lanes |= lanes_of(&job->grant) | lanes_of(&job->offer);
}

/* Whether every job that the next edition concerns has waited for less than that allows. */
static inline bool edition_may_begin(const struct domain *domain, s64 now)
{
	return !domain->drafting && !(domain->busy_lanes & domain->awaited_lanes) &&
	       node_at(domain->ready)->soonest > now;
}

static inline void begin_edition(struct domain *domain)
{
	domain->edition++;
	domain->awaited_lanes = 0;
}

/* The job that is entitled in a lane, or 0. */
static inline u32 entitled_in(const struct domain *domain, u32 seat)
{
	return lane_first(lane_at(domain, seat)->queue);
}

static inline bool is_entitled(const struct domain *domain, u32 slot)
{
	return job_at(slot)->in_lane && entitled_in(domain, job_at(slot)->terms.lane) == slot;
}
