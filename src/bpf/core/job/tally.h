/* SPDX-License-Identifier: GPL-2.0-only */
/* Counting misses. Only a sure one counts. A job that may or may not have missed is *unclear*. */
#pragma once

#include "boundaries.h"
#include "notes.h"

/* A program may sleep in this many other places before it comes to its loop. */
#define FIRST_JOBS 3

static inline void set_unclear(struct job *job, bool is_unclear, struct notes *notes)
{
	notes->unclear += is_unclear - job->verdict.unclear;
	job->verdict.unclear = is_unclear;
}

static inline void doubt_job(struct job *job, bool has_cause, struct notes *notes)
{
	set_unclear(job, job->verdict.unclear | has_cause, notes);
}

/* The job was at work at `end`. A thread that has passed points of its grid has a job for each. */
static __always_inline void count_lateness(struct job *job, s64 end, struct notes *notes)
{
	const struct rhythm *rhythm = &job->rhythm;
	s64 lateness = end - rhythm->began - job->tag.deadline;
	s64 behind = (u64)(end - rhythm->began - 1) / job->tag.period;

	if (lateness <= 0)
		return;
	notes->missed = !job->verdict.missed;
	notes->lateness = lateness;
	job->verdict.missed = true;
	set_unclear(job, behind && !is_on_grid(job) && rhythm->top != SITE_YIELD, notes);
	if (!behind || !is_on_grid(job))
		return;
	skip_periods(job, behind);
	job->verdict.missed = lateness > behind * job->tag.period;
	notes->behind += behind;
	notes->missed_behind = behind - 1 + job->verdict.missed;
}

/* The thread has been at work until now. If `has_ended`, it says that its job is done. */
static __always_inline void reckon(struct job *job, bool has_ended, struct notes *notes)
{
	const struct rhythm *rhythm = &job->rhythm;

	if (rhythm->signalled) {
		if (rhythm->signalled > next_job(job) || notes->now < next_job(job) ||
		    !is_on_grid(job)) {
			doubt_job(job, notes->now > rhythm->signalled + job->tag.deadline, notes);
			return;
		}
		/* The handler has run into the next job. */
		skip_periods(job, 1);
		job->verdict = (struct verdict){};
		notes->behind = 1;
	}
	note_work(job, notes->now);
	if (rhythm->top && (has_ended || !may_have_ended(job)))
		count_lateness(job, notes->now, notes);
	else
		doubt_job(job, notes->now > rhythm->began + job->tag.deadline, notes);
}

/* The next job is about to begin at `time`, and shows what the waits of this one were. */
static __always_inline void close_tally(struct job *job, s64 time, bool keeps_beat, struct notes *notes)
{
	const struct rhythm *rhythm = &job->rhythm;
	bool has_moved = rhythm->site != rhythm->top;

	if (!rhythm->top || (has_moved && !rhythm->is_settled && rhythm->releases <= FIRST_JOBS))
		set_unclear(job, false, notes);
	else if (keeps_beat && !has_moved && !rhythm->is_vague)
		count_lateness(job, rhythm->ended, notes);
	/* A whole job may have followed a handler, with no sleep between. */
	else if (rhythm->signalled)
		doubt_job(job, 2 * (time - rhythm->began) > 3 * job->tag.period, notes);
	job->verdict = (struct verdict){};
}
