/* SPDX-License-Identifier: GPL-2.0-only */
/* What the counters and the trace are told of a job. */
#pragma once

#include "job.h"

/* What a change did. Volatile, or the verifier would follow each flag. */
struct notes {
	s64 now;
	volatile u8 untagged, stopped, completed, missed, released, resumed, overran, linked;
	volatile u8 replenished, blocked, woken, moved, renewed, unlinked, had_overrun;
	volatile signed char unclear; /* -1 if a job no longer is */
	u32 behind; /* jobs that came while the thread was at work */
	u32 missed_behind;
	u32 domain;
	u32 cpu; /* that it was linked to or unlinked from */
	s64 stop_remaining;
	s64 used;
	s64 lateness;
};

static inline void note_replenished(struct job *job, struct notes *notes)
{
	job->told.has_run = job->told.zero_traced = job->told.overran = false;
	notes->replenished = true;
}

static inline void note_running(struct job *job, bool as_job)
{
	job->told.started = as_job;
	job->told.has_run |= as_job;
}

/* Whether a waiting job is at zero laxity for the first time since it last had a CPU. */
static inline bool note_zero_laxity(struct job *job, s64 now)
{
	bool is_new = !job->told.zero_traced && laxity(job, now) <= margin;

	job->told.zero_traced |= is_new;
	return is_new;
}

static inline void note_link(struct job *job)
{
	job->told.zero_traced = false;
}

static inline void note_stop(struct job *job, struct notes *notes)
{
	notes->stopped |= job->told.started;
	if (job->told.started)
		notes->stop_remaining = job->budget.remaining;
	job->told.started = false;
}

/* The job leaves the policy's sight. It is complete, unless it is resumed. */
static inline void suspend(struct job *job, struct notes *notes)
{
	note_stop(job, notes);
	notes->completed = true;
	notes->used = job->budget.used;
}

static inline void note_overrun(struct job *job, struct notes *notes)
{
	notes->overran = true;
	job->told.overran = true;
}

/* A job that runs out of savings as well has overrun once. */
static inline bool is_new_overrun(const struct notes *notes)
{
	return notes->overran && (notes->replenished || !notes->had_overrun);
}
