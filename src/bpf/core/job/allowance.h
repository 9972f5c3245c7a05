/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * How much of its laxity a job may spend under llzl-plus. A thread has an allowance only while it does
 * just what its tag says, and while all is well with its program.
 */
#pragma once

#include "job.h"

/* An allowance that has proved rash is gone for this many periods, and ten times as long each time. */
#define FIRST_PAUSE 100
#define PAUSE_GROWTH 10
#define LONGEST_PAUSE (1LL << 55)

static inline void pause_allowance(struct wariness *wariness, s64 now, s64 period, bool was_rash)
{
	period = min(period, LONGEST_PAUSE);
	if (was_rash)
		wariness->pause =
			min(max(wariness->pause * PAUSE_GROWTH, period * FIRST_PAUSE), LONGEST_PAUSE);
	wariness->until = now + max(wariness->pause, period);
}

/* The job has waited, or has woken another or been woken by one. Its tag leaves no time for that. */
static inline void doubt_thread(struct job *job, s64 now)
{
	struct wariness *wariness = &job->conduct.wariness;

	pause_allowance(wariness, now, job->tag.period,
			job->conduct.allowance && job->release >= wariness->until);
}

/* The job has missed or overrun. It may have been waiting, in some way that we cannot see, for another.
 */
static inline void doubt_program(const struct job *job, s64 now)
{
	struct wariness *wariness = &program_of(job)->wariness;

	if (job->rhythm.is_settled)
		pause_allowance(wariness, now, job->tag.period, now >= wariness->until);
}

/*
 * A job is released at `time`. Its deadline may count from a grid that we do not see, so what it is
 * behind the earliest of the last releases is spent already. Half a period is no jitter, but a pause.
 */
static inline void note_jitter(struct job *job, s64 time)
{
	s64 jitter = max(job->conduct.jitter + time - job->rhythm.began - job->tag.period, 0);

	job->conduct.jitter =
		job->rhythm.site == job->rhythm.top && 2 * jitter < job->tag.period ? jitter : 0;
}

static inline void update_allowance(struct job *job)
{
	struct conduct *conduct = &job->conduct;
	s64 spare = job->tag.deadline - job->tag.wcet - margin;
	s64 wary_until = max(conduct->wariness.until, program_of(job)->wariness.until);

	/* The last sixteenth is for what the thread has never done before. */
	if (!(job->wishes.flags & WISH_TRUSTED))
		spare = job->rhythm.is_settled && job->release >= wary_until ?
				spare - (spare >> 4) - conduct->jitter :
				0;
	conduct->allowance =
		max(min(unknown(spare), min(job->wishes.cap, job->booking.grant.limit)), 0);
}

static inline void set_wishes(struct job *job, const struct wishes *wishes)
{
	job->wishes = *wishes;
	update_allowance(job);
}

/* The thread is one of the process `pid`. */
static inline void join_program(struct job *job, s32 pid)
{
	job->conduct.pid = pid;
	if (program_of(job)->pid != pid)
		*program_of(job) = (struct program){ .pid = pid };
}
