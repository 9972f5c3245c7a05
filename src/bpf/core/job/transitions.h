/* SPDX-License-Identifier: GPL-2.0-only */
/* A job's transitions between the states of job.h. */
#pragma once

#include "boundaries.h"
#include "budget.h"
#include "terms.h"

/* A thread further behind its grid than this is not given the periods that it lost. */
#define MAX_BACKLOG (1000 * MSEC)

/* Gives a cleared job its thread's first tag. */
static inline void begin_tag(struct job *job, const struct tag *tag, const struct wishes *wishes)
{
	open_budget(job, tag);
	open_booking(job);
	set_wishes(job, wishes);
}

/* Begins a job, dated `time`, that has already used `used`. */
static __always_inline void release(struct job *job, s64 time, s64 used, struct notes *notes)
{
	if (keeps_allowances())
		learn(job, time);
	note_new_job(job, time);
	grant_budget(job, time, used);
	job->release = time;
	job->deadline = time + job->tag.deadline;
	job->state = JOB_WAITING;
	reset_stage(job);
	note_begun(job, notes);
	if (job->budget.remaining <= 0) {
		note_overrun(job, notes);
		job->state = JOB_THROTTLED;
	}
}

/* The grid point of a thread that did not sleep between jobs. */
static inline s64 next_on_grid(const struct job *job, s64 now, s64 max_backlog)
{
	s64 next = min(next_release(job), now);

	return now - next <= max_backlog ? next : now - (u64)(now - next) % job->tag.period;
}

/* The job goes on. With no budget left, it does as untagged work. */
static inline void resume(struct job *job, struct notes *notes)
{
	notes->resumed = job->budget.remaining > 0 || !job->told.overran;
	job->state = notes->resumed ? JOB_WAITING : JOB_THROTTLED;
	/* It may have been given up for a budget that was not its own. */
	if (keeps_allowances())
		reset_stage(job);
}

/*
 * `expiry` is that of the timer that woke the thread, or 0. It is the true release: when many timers
 * expire together, the last thread reaches us well after it.
 */
static __always_inline void wake(struct job *job, u32 slot, s64 expiry, struct notes *notes)
{
	s64 time = expiry > job->release ? min(expiry, notes->now) : notes->now;
	enum waking waking = unknown(judge_waking(job, time, expiry));
	/* Unless a timer or a job woke it, the thread was tagged midway through something. */
	bool start_up = job->state == JOB_NEW && !expiry && !job->rhythm.waker;

	if (waking != WAKING_RELEASE) {
		learn_wait(job, time);
		note_wait(job, time, waking);
		resume(job, notes);
		return;
	}
	if (was_next_job(job, time)) {
		forget_wait(job);
		notes->recounted = true;
		notes->recounted_release = job->rhythm.woke;
	} else if (may_be_next_job(job)) {
		note_lateness(job, job->rhythm.slept, notes);
	}
	note_release_site(job, time, expiry);
	if (keeps_allowances())
		learn_chain(job, slot, time);
	release(job, time, 0, notes);
	note_start_up(job, start_up);
}

/*
 * The job has used up its budget and the thread still runs, or the next period of a THROTTLED or PARKED
 * thread begins.
 */
static __always_inline void run_out(struct job *job, struct notes *notes)
{
	s64 now = notes->now, time, used = 0;

	note_stop(job, notes);
	if (is_dormant(job)) {
		if (job->state == JOB_THROTTLED)
			note_lateness(job, now, notes);
		time = next_on_grid(job, now, 0);
	} else if (job->rhythm.doubtful && !is_lending(job)) {
		/* Its last wake-up was a release after all. */
		forget_wait(job);
		time = job->rhythm.woke;
		used = job->budget.used - job->rhythm.used_before;
	} else if (now >= next_release(job) && !is_lending(job)) {
		/* It finished late, and so skipped its sleep. */
		note_lateness(job, now, notes);
		time = next_on_grid(job, now, MAX_BACKLOG);
		used = -job->budget.remaining;
	} else {
		/* A thread with no past has saved nothing, and the paper's policy knows no savings. */
		bool may_draw = is_lending(job) || (keeps_allowances() && job->conduct.trust);

		if (is_lending(job) || job->told.overran)
			suspend(job, notes);
		else
			note_overrun(job, notes);
		notes->resumed = may_draw && draw_on_savings(job);
		job->state = notes->resumed ? JOB_WAITING : JOB_THROTTLED;
		return;
	}
	release(job, unknown(time), unknown(used), notes);
}

/* The thread sleeps, or yields. Timers watch only some budgets, so an overrun may show only now. */
static __always_inline void finish(struct job *job, enum job_state state, bool on_lock,
				   struct notes *notes)
{
	if (is_ready(job) && job->budget.remaining < -leeway() && !job->rhythm.doubtful &&
	    !job->told.overran && notes->now < next_release(job))
		note_overrun(job, notes);
	if (job->state != JOB_PARKED) {
		suspend(job, notes);
		/* If there is doubt whether this is still the job that was due, the next wake-up
		 * settles it. */
		if (!may_be_next_job(job) || state == JOB_PARKED)
			note_lateness(job, notes->now, notes);
	}
	if (state == JOB_PARKED)
		forfeit_budget(job);
	note_sleep(job, notes->now, on_lock);
	job->state = state;
}
