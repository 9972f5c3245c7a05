/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What counts as a job. The kernel has no event for the end of one, so each wake-up is judged: is it
 * a release, or the end of a wait within the job? The evidence is the time, the place in its program
 * at which the thread slept, and how its last job went.
 */
#pragma once

#include "job.h"

/* Two timers are a period apart if they are this close to it. Programs round to microseconds. */
#define EXACTLY (2 * USEC)
/* A thread that jitters meets the grid now and then by chance, but not this often in a row. */
#define STEADY 3

enum waking { WAKING_RELEASE, WAKING_DOUBTFUL, WAKING_RESUME };

static inline bool is_on_grid(const struct job *job, s64 time)
{
	s64 last = job->rhythm.last_first_resumed;

	if (distance(time, next_release(job)) <= EXACTLY)
		return true;
	/* Or what we take for the end of a wait keeps time as only a grid of absolute timers does. */
	return !job->rhythm.in_step && last && time == last + job->tag.period;
}

/* Judges a wake-up at `time`. */
static __always_inline enum waking judge_waking(const struct job *job, s64 time, bool by_timer)
{
	const struct rhythm *rhythm = &job->rhythm;
	s64 early = next_release(job) - time, slept = time - rhythm->slept;
	bool same_site = rhythm->site == rhythm->release_site;

	if (job->state == JOB_NEW)
		return WAKING_RELEASE;
	if (rhythm->blocked_on_lock)
		return WAKING_RESUME;
	if (job->budget.remaining <= 0)
		return WAKING_RELEASE;
	if (by_timer && (rhythm->start_up || is_on_grid(job, time)))
		return WAKING_RELEASE;
	/* The thread had gone back for its next event, however soon that came. */
	if (same_site && !by_timer && rhythm->site != SITE_NAP)
		return WAKING_RELEASE;
	if (rhythm->waits < rhythm->usual_waits && slept <= 2 * rhythm->longest_wait + margin)
		return WAKING_RESUME;
	if (early <= 0)
		return WAKING_RELEASE;
	if (rhythm->site_is_known && !same_site)
		return WAKING_RESUME;
	if (rhythm->in_step && !rhythm->unsteady)
		return WAKING_DOUBTFUL;
	/* Once we know how often its jobs wait, the nearer release wins. Before, only a near one. */
	return early > job->tag.period >> (job->conduct.trust ? 1 : 3) ? WAKING_DOUBTFUL :
									 WAKING_RELEASE;
}

/* Whether the job may be a new one, from its last wake-up, that merely came early. */
static inline bool may_be_next_job(const struct job *job)
{
	return job->rhythm.doubtful && 2 * (job->rhythm.woke - job->release) > job->tag.period;
}

/* Whether it was: the release at `time` is further from the grid than that wake-up. */
static inline bool was_next_job(const struct job *job, s64 time)
{
	return may_be_next_job(job) &&
	       distance(job->rhythm.woke, next_release(job)) < distance(time, next_release(job));
}

static inline void note_sleep(struct job *job, s64 now, bool on_lock)
{
	job->rhythm.slept = now;
	job->rhythm.blocked_on_lock = on_lock;
}

/* The thread is about to wake from a sleep at `site`. `waker` is the slot of the job that woke it. */
static inline void note_waker(struct job *job, u32 site, u32 waker)
{
	job->rhythm.site = site;
	job->rhythm.waker = waker;
}

/* The job goes on after a wait that ended at `time`. */
static inline void note_wait(struct job *job, s64 time, enum waking waking)
{
	struct rhythm *rhythm = &job->rhythm;

	if (rhythm->blocked_on_lock) {
		rhythm->blocked_on_lock = false;
		return;
	}
	if (!rhythm->waits)
		rhythm->first_resumed = time;
	rhythm->waits++;
	rhythm->doubtful = waking == WAKING_DOUBTFUL;
	if (!may_be_next_job(job) || time - rhythm->slept < job->tag.period >> 1)
		rhythm->this_longest = max(rhythm->this_longest, time - rhythm->slept);
	rhythm->woke = time;
	rhythm->used_before = job->budget.used;
}

/* The last wake-up has turned out to be a release, so it was no wait. */
static inline void forget_wait(struct job *job)
{
	job->rhythm.waits--;
}

/* The thread has woken for a new job, dated `time`. */
static inline void note_release_site(struct job *job, s64 time, bool by_timer)
{
	struct rhythm *rhythm = &job->rhythm;
	bool on_grid = by_timer && is_on_grid(job, time);

	if (on_grid)
		rhythm->unsteady -= !!rhythm->unsteady;
	else if (job->state != JOB_NEW && !rhythm->start_up)
		rhythm->unsteady = STEADY;
	rhythm->in_step = on_grid || rhythm->waker;
	rhythm->site_is_known = rhythm->site == rhythm->release_site;
	rhythm->release_site = rhythm->site;
}

/* A job begins at `time`, and the last one's waits are what to expect of it. */
static inline void note_new_job(struct job *job, s64 time)
{
	struct rhythm *rhythm = &job->rhythm;

	rhythm->usual_waits = rhythm->start_up ? 0 : rhythm->waits;
	rhythm->longest_wait = rhythm->this_longest;
	rhythm->last_first_resumed = rhythm->waits ? rhythm->first_resumed : 0;
	rhythm->this_longest = rhythm->waits = rhythm->doubtful = 0;
	rhythm->used_before = rhythm->start_up = 0;
	rhythm->woke = time;
}

/* The thread was tagged midway through something, so its first job tells us nothing. */
static inline void note_start_up(struct job *job, bool is_start_up)
{
	job->rhythm.start_up = is_start_up;
}
