/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The lanes' books. They keep what each lane is asked for within what admission proved, whatever its
 * threads do and however grants change: see docs/admission.md.
 *
 * A lane is *quiet* while no job has entered it. Nothing before a quiet moment can delay a job after
 * it, so that is when a thread's past is forgotten, and when a new edition of grants begins.
 */
#pragma once

#include "job.h"

/* A thread that has just been tagged has no lane, and none remembers it. */
static inline void open_booking(struct job *job)
{
	job->booking.grant.limit = job->booking.grant.period = job->tag.period;
	job->booking.left_lane = -NEVER;
}

/* The job is put in the lane's queue afterwards, by file_job(). */
static inline void enter_lane(struct domain *domain, struct job *job, s64 now)
{
	struct lane *lane = lane_at(domain, job->terms.lane);

	job->booking.in_lane = true;
	job->booking.claimed = job->booking.booked;
	if (!lane->count++) {
		lane->busy_since = now;
		domain->busy_lanes |= seat_bit(job->terms.lane);
	}
}

/* The job must be out of the lane's queue. */
static inline void leave_lane(struct domain *domain, struct job *job, s64 now)
{
	if (!job->booking.in_lane)
		return;
	job->booking.in_lane = false;
	job->booking.left_lane = now;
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

static inline void set_grant(struct job *job, const struct lane_grant *grant)
{
	job->booking.grant = *grant;
	job->booking.next_edition = 0;
}

static inline void take_up_grant(const struct domain *domain, struct job *job)
{
	if (job->booking.next_edition && job->booking.next_edition <= domain->edition)
		set_grant(job, &job->booking.next_grant);
}

/* Whether the thread's lanes have been busy since it was last in one. */
static inline bool is_remembered(const struct domain *domain, const struct job *job)
{
	const struct leg *legs = job->booking.grant.legs;

	return busy_ever_since(domain, &legs[0], job->booking.left_lane) ||
	       busy_ever_since(domain, &legs[1], job->booking.left_lane);
}

/* Books a new budget from `time`: or a period after the last that entered a lane, if they remember
 * that. */
static inline void book_from(const struct domain *domain, struct job *job, s64 time)
{
	struct booking *booking = &job->booking;

	booking->booked =
		is_remembered(domain, job) ? max(time, booking->claimed + booking->grant.period) : time;
	booking->spent = 0;
}

/*
 * The thread has been replenished. If that comes much too soon, it first uses up the last booking. Or
 * each of its wake-ups would put it a period further back.
 */
static inline void book(const struct domain *domain, struct job *job)
{
	take_up_grant(domain, job);
	job->booking.guaranteed = job->booking.grant.legs[0].budget > 0;
	if (2 * (job->release - job->booking.booked) >= job->booking.grant.period ||
	    !is_remembered(domain, job))
		book_from(domain, job, job->release);
}

/* A job that outlasts its booking takes the next. With no lane it could wait for as long as those are
 * busy. */
static inline void extend_booking(const struct domain *domain, struct job *job, s64 now)
{
	const struct leg *legs = job->booking.grant.legs;

	if (job->booking.guaranteed && job->booking.spent >= max(legs[0].budget, legs[1].budget))
		book_from(domain, job, now);
}

static inline void spend_booking(struct job *job, s64 ran)
{
	job->booking.spent += ran;
}

/* The job's lanes go by a release that is later by `delay`. */
static inline void postpone_booking(struct job *job, s64 delay)
{
	job->booking.booked += delay;
}

/* The agent has a new grant for the job. It comes into force with the domain's next edition. */
static inline void draft_grant(struct domain *domain, struct job *job, const struct lane_grant *offer)
{
	take_up_grant(domain, job);
	job->booking.next_grant = *offer;
	job->booking.next_edition = domain->edition + 1;
	job->booking.grant.limit = offer->limit;
	/* A lane whose home has gone offline might never be quiet. */
	if (lanes_of(&job->booking.grant) & ~domain->real_time)
		job->booking.grant.legs[0].budget = job->booking.grant.legs[1].budget = 0;
	if (!job->booking.grant.legs[0].budget)
		job->booking.grant.period = offer->period;
	domain->drafting = true;
	domain->awaited_lanes |= lanes_of(&job->booking.grant) | lanes_of(offer);
}

/* The thread leaves the domain whose lanes it had. */
static inline void revoke_grants(struct job *job)
{
	job->booking.grant.legs[0].budget = job->booking.grant.legs[1].budget = 0;
	job->booking.next_edition = 0;
}
