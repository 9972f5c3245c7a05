/* SPDX-License-Identifier: GPL-2.0-only */
/* A job's transitions between the states of job.h. */
#pragma once

#include "budget.h"
#include "tally.h"
#include "terms.h"

/* Gives a cleared job its thread's first tag. */
static inline void begin_tag(struct job *job, const struct tag_request *request)
{
	open_budget(job, &request->tag);
	open_booking(job);
	join_program(job, request->pid);
	set_wishes(job, &request->wishes);
}

/* Gives the thread a new deadline and budget, dated `time`, of which it has already used `used`. */
static __always_inline void replenish(struct job *job, s64 time, s64 used, struct notes *notes)
{
	notes->used = job->budget.used - used;
	grant_budget(job, time, used);
	job->release = time;
	job->deadline = time + job->tag.deadline;
	job->state = JOB_WAITING;
	reset_stage(job);
	note_replenished(job, notes);
	if (job->budget.remaining <= 0)
		job->state = JOB_THROTTLED;
	if (job->budget.granted <= job->budget.used)
		note_overrun(job, notes);
}

/* The next replenishment is for a new job, dated `time`. `expiry` and `waker` are as for wake(). */
static __always_inline void begin_job(struct job *job, s64 time, s64 expiry, u32 waker,
				      struct notes *notes)
{
	close_tally(job, time, keeps_beat(job, expiry), notes);
	note_jitter(job, time);
	note_new_job(job, time, expiry, waker);
	notes->released = true;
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

/* Whether a thread that wakes for no sure release keeps its deadline. In doubt, as SCHED_DEADLINE has
 * it. */
static inline bool keeps_deadline(const struct job *job, s64 time, enum waking waking)
{
	if (waking == WAKING_FORCED)
		return time < job->deadline + job->tag.period;
	return time < job->deadline && (waking == WAKING_WAIT || fits_rate(job, time));
}

/*
 * `expiry` is that of the timer that woke the thread, or 0. It is the true release: when many timers
 * expire together, the last thread reaches us well after it. `waker` is the job that woke it, if any.
 */
static __always_inline void wake(struct job *job, s64 expiry, u32 waker, struct notes *notes)
{
	s64 time = unknown(expiry > job->release ? min(expiry, notes->now) : notes->now);
	enum waking waking = unknown(judge_waking(job, time, expiry));

	if (waking == WAKING_RELEASE)
		begin_job(job, time, expiry, waker, notes);
	else
		note_wait(job, time, waking);
	/* It is a nap within the job, or a second timer with jobs of its own. */
	doubt_job(job, waking == WAKING_VAGUE && expiry, notes);
	barrier();
	if (waking != WAKING_FORCED && waking != WAKING_SIGNAL)
		follow_beat(job, expiry, waking == WAKING_RELEASE);
	if (waking != WAKING_RELEASE || waker)
		doubt_thread(job, time);
	if (waker)
		doubt_thread(job_at(waker), time);
	barrier();
	if (waking != WAKING_RELEASE && keeps_deadline(job, time, waking))
		resume(job, notes);
	else
		replenish(job, time, 0, notes);
}

/*
 * The job has used up its budget and the thread still runs, or the time has come for a THROTTLED or
 * PARKED thread.
 */
static __always_inline void run_out(struct job *job, struct notes *notes)
{
	s64 now = notes->now, time, used = 0;

	note_stop(job, notes);
	if (gives_way(job)) {
		resume(job, notes);
		return;
	}
	if (job->state != JOB_PARKED)
		reckon(job, false, notes);
	barrier();
	if (is_dormant(job)) {
		time = next_on_grid(job, now, 0);
	} else if (now >= next_release(job) && !is_lending(job)) {
		/* It finished late, and so skipped its sleep. */
		time = next_on_grid(job, now, MAX_BACKLOG);
		used = -job->budget.remaining;
	} else {
		/* A thread with no past has saved nothing, and the paper's policy knows no savings. */
		bool may_draw = is_lending(job) || (keeps_allowances() && job->rhythm.releases > 1);

		if (is_lending(job) || job->told.overran)
			suspend(job, notes);
		else
			note_overrun(job, notes);
		notes->resumed = may_draw && draw_on_savings(job);
		job->state = notes->resumed ? JOB_WAITING : JOB_THROTTLED;
		return;
	}
	if (job->state == JOB_PARKED) {
		note_site(job, SITE_YIELD);
		begin_job(job, time, 0, 0, notes);
	}
	replenish(job, unknown(time), unknown(used), notes);
}

/*
 * The thread sleeps, or yields. If it `is_forced` to, its job is not done. Timers watch only some
 * budgets, so an overrun may show only now.
 */
static __always_inline void finish(struct job *job, enum job_state state, bool is_forced,
				   struct notes *notes)
{
	bool has_ended = state == JOB_PARKED && !is_forced;

	if (is_ready(job) && job->budget.remaining < -leeway() && !job->told.overran &&
	    notes->now < next_release(job))
		note_overrun(job, notes);
	if (job->state != JOB_PARKED) {
		suspend(job, notes);
		reckon(job, has_ended, notes);
	}
	if (has_ended)
		forfeit_budget(job);
	note_sleep(job, is_forced);
	job->state = state;
}

/* Ends each change to a job. */
static inline void heed(const struct job *job, const struct notes *notes)
{
	if (notes->missed || notes->overran)
		doubt_program(job, notes->now);
}
