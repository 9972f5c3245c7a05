/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What counts as a job. The kernel has no event for the end of one, so each wake-up is judged by its
 * time and by its site: where in its program the thread slept. The site at which jobs begin is the
 * *top*.
 */
#pragma once

#include "job.h"

/* A thread further behind than this is taken to have stopped, and is not given the periods that it
 * lost. */
#define MAX_BACKLOG (1000 * MSEC)
/* A timer that jitters may come a whole period after the last by chance, but not this often in a row.
 */
#define STEADY 2

enum waking {
	WAKING_RELEASE,
	WAKING_FORCED, /* from a lock, or a wait in the kernel that no program chooses */
	WAKING_WAIT, /* within the job */
	WAKING_SIGNAL, /* for a handler, which is no part of any job */
	WAKING_VAGUE, /* at the top, where no release is due */
};

static inline bool is_on_grid(const struct job *job)
{
	return job->rhythm.beats >= STEADY;
}

static inline s64 next_job(const struct job *job)
{
	return job->rhythm.began + job->tag.period;
}

/* Whether a timer that expires then keeps time, to the nanosecond, as only an absolute one does. */
static inline bool keeps_beat(const struct job *job, s64 expiry)
{
	return job->rhythm.beat && expiry > job->rhythm.beat &&
	       !((u64)(expiry - job->rhythm.beat) % job->tag.period);
}

/*
 * Whether what we took for the top was a barrier or the like, and the thread has only now come to its
 * loop: to its first timer, or to a longer sleep.
 */
static inline bool was_at_gate(const struct rhythm *rhythm, s64 time, s64 expiry)
{
	return !rhythm->is_settled && !rhythm->beat &&
	       (time - rhythm->ended > rhythm->rest || (expiry && !rhythm->is_led));
}

/* Judges a wake-up at `time`. `expiry` is that of its timer, or 0. */
static __always_inline enum waking judge_waking(const struct job *job, s64 time, s64 expiry)
{
	const struct rhythm *rhythm = &job->rhythm;
	s64 early = next_job(job) - time;

	if (rhythm->is_forced)
		return WAKING_FORCED;
	if (rhythm->site == SITE_SIGNAL)
		return WAKING_SIGNAL;
	/* It has set its timer too late, for a job that has been counted. */
	if (expiry && expiry <= rhythm->began && is_on_grid(job))
		return WAKING_WAIT;
	if (!rhythm->top || keeps_beat(job, expiry))
		return WAKING_RELEASE;
	if (rhythm->site != rhythm->top) {
		bool has_moved = early <= (rhythm->is_settled && rhythm->site ? -MAX_BACKLOG : 0);

		return has_moved || was_at_gate(rhythm, time, expiry) ? WAKING_RELEASE : WAKING_WAIT;
	}
	if (is_on_grid(job) && early > 0)
		return WAKING_VAGUE;
	/* It has slept through its timer, so it was waiting for something else. */
	if (is_on_grid(job) && !expiry && early > -MAX_BACKLOG)
		return WAKING_WAIT;
	/* Events come when they will. Of two timers in one period, one is this early. */
	return !expiry || 2 * early < job->tag.period ? WAKING_RELEASE : WAKING_VAGUE;
}

/* Until a grid is found, each of a period's timers is tried in turn. */
static inline void follow_beat(struct job *job, s64 expiry, bool is_release)
{
	struct rhythm *rhythm = &job->rhythm;
	bool is_kept = keeps_beat(job, expiry);

	if (is_kept || (is_on_grid(job) ? is_release : expiry > rhythm->beat + job->tag.period) ||
	    !rhythm->beat) {
		rhythm->beats = is_kept ? min(rhythm->beats + 1, STEADY) : 0;
		rhythm->beat = expiry;
	}
}

/* Whether a wake-up within the job may have been a release, as it was vague or came after a long sleep.
 */
static inline bool may_have_ended(const struct job *job)
{
	return job->rhythm.is_vague || job->rhythm.waited > min(job->rhythm.rest, job->tag.period);
}

/* The thread is at work on its job. */
static inline void note_work(struct job *job, s64 now)
{
	job->rhythm.ended = now;
}

/* So many more jobs have come with no wake-up, and the thread is at work on those. */
static inline void skip_periods(struct job *job, s64 count)
{
	job->rhythm.began += count * job->tag.period;
	job->rhythm.signalled = 0;
}

static inline void note_sleep(struct job *job, bool is_forced)
{
	job->rhythm.is_forced = is_forced;
}

/* The thread is about to wake from a sleep at `site`. */
static inline void note_site(struct job *job, u32 site)
{
	job->rhythm.site = site;
}

/* The job goes on from `time`. */
static inline void note_wait(struct job *job, s64 time, enum waking waking)
{
	struct rhythm *rhythm = &job->rhythm;

	if (waking != WAKING_FORCED)
		rhythm->signalled = waking == WAKING_SIGNAL ? time : 0;
	if (waking == WAKING_WAIT)
		rhythm->waited = max(rhythm->waited, time - rhythm->ended);
	rhythm->is_vague |= waking == WAKING_VAGUE;
}

/* A job begins at `time`. It `is_led` if another woke it. */
static inline void note_new_job(struct job *job, s64 time, s64 expiry, bool is_led)
{
	struct rhythm *rhythm = &job->rhythm;

	rhythm->is_settled = rhythm->top && (rhythm->site == rhythm->top || keeps_beat(job, expiry));
	rhythm->top = rhythm->site;
	rhythm->rest = rhythm->ended ? time - rhythm->ended : NEVER;
	/* The grid shows that a long wait is this thread's habit. */
	if (keeps_beat(job, expiry))
		rhythm->rest = max(rhythm->rest, 2 * rhythm->waited);
	rhythm->is_led = is_led;
	rhythm->began = rhythm->ended = time;
	rhythm->releases += rhythm->releases < 0xff;
	rhythm->signalled = rhythm->waited = rhythm->is_vague = 0;
}
