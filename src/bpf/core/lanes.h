/* SPDX-License-Identifier: GPL-2.0-only */
/* Who is entitled in a lane, and when the next edition of grants begins. See job/booking.h. */
#pragma once

#include "job/terms.h"
#include "queue.h"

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
	return job_at(slot)->booking.in_lane && entitled_in(domain, job_at(slot)->terms.lane) == slot;
}
