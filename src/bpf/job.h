/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * From threads to jobs. The kernel has no "job finished" event, so jobs are inferred from what a
 * thread does. Everything here needs the domain's lock.
 *
 *              wake                     decisions
 *   NEW, ASLEEP ---> WAITING <---------------------------> LINKED
 *        ^              ^                                   |  |
 *        |              +--- next period --- THROTTLED <----+  | yield
 *      sleep,           |                           overrun    |
 *   from any state      +--- next period --- PARKED <----------+
 *
 * A THROTTLED thread runs as untagged work. A PARKED one does not run.
 */
#pragma once

#include "policy.h"

#define RATE_SHIFT 20
/* A thread further behind its grid than this is not given the periods that it lost. */
#define MAX_BACKLOG 1000000000LL
/* The kernel's watchdog sees a parked thread as starving, so it is let go before 30 s. */
#define MAX_PARKING 20000000000LL

/* What a change did, for the counters and the trace. */
struct notes {
	u8 stopped, completed, missed, released, resumed, overran, linked, unlinked;
	u32 domain;
	s64 stop_remaining;
	s64 used;
	s64 lateness;
};

static inline bool is_ready(const struct job *job)
{
	return job->state == JOB_WAITING || job->state == JOB_LINKED;
}

static inline bool is_dormant(const struct job *job)
{
	return job->state == JOB_THROTTLED || job->state == JOB_PARKED;
}

static inline s64 next_release(const struct job *job)
{
	return job->release + job->tag.period;
}

/* When a running job will have used up its WCET. One that is over by a hair may finish. */
static inline s64 exhausted_at(const struct job *job)
{
	return job->since + job->remaining + (margin >> 2);
}

static inline void account(struct job *job, s64 ran)
{
	job->cpu_time += ran;
	job->used += ran;
	job->used_since_woke += ran;
	if (is_ready(job)) {
		job->remaining -= ran;
		job->tokens -= ran;
	}
}

/* Brings a running job's account up to `now` by the wall clock. */
static inline void charge(struct job *job, s64 now)
{
	if (job->since && now > job->since) {
		account(job, now - job->since);
		job->since = now;
	}
}

/*
 * The same by the thread's CPU clock, which corrects the wall clock's estimate for interrupts. That
 * clock may also hold time of the thread before: see keep_cpu_clocks_true().
 */
static inline void charge_exactly(struct job *job, s64 now, s64 cpu_time)
{
	if (job->since) {
		account(job, least(cpu_time - job->cpu_time, now - job->since));
		job->since = now;
	}
}

/*
 * The token bucket fills at WCET / period, whatever we take the job boundaries to be. It holds one
 * and a half WCETs, so that a release may come half a period early at no cost.
 */
static inline void refill(struct job *job, s64 time)
{
	s64 elapsed = least(time - job->refilled, 3 * job->tag.period);

	job->tokens = most(job->tokens, -job->tag.wcet);
	if (elapsed <= 0)
		return;
	job->tokens += (u64)elapsed * job->rate >> RATE_SHIFT;
	job->tokens = least(job->tokens, job->tag.wcet + (job->tag.wcet >> 1));
	job->refilled = time;
}

static inline void note_stop(struct job *job, struct notes *notes)
{
	notes->stopped |= job->started;
	if (job->started)
		notes->stop_remaining = job->remaining;
	job->started = false;
}

static inline void note_lateness(struct job *job, s64 now, struct notes *notes)
{
	if (now > job->deadline && !job->miss_counted) {
		job->miss_counted = notes->missed = true;
		notes->lateness = now - job->deadline;
	}
}

static inline void complete(struct job *job, s64 now, struct notes *notes)
{
	note_stop(job, notes);
	note_lateness(job, now, notes);
	notes->completed = true;
	notes->used = job->used;
}

static inline void overrun(struct job *job, struct notes *notes)
{
	notes->overran = true;
	notes->used = job->used;
	job->state = JOB_THROTTLED;
}

/* Begins a job, dated `time`, that has already used `spent`. */
static inline void release(struct job *job, s64 time, s64 spent, struct notes *notes)
{
	refill(job, time);
	job->release = job->woke = time;
	job->deadline = time + job->tag.deadline;
	job->remaining = least(job->tag.wcet - spent, job->tokens);
	job->used = job->used_since_woke = spent;
	job->standing = STANDING_NORMAL;
	job->start_up = job->state == JOB_NEW;
	job->has_run = job->miss_counted = job->zero_traced = false;
	job->state = JOB_WAITING;
	notes->released = true;
	if (job->remaining <= 0)
		overrun(job, notes);
}

/* The grid point of a thread that did not sleep between jobs. */
static inline s64 next_on_grid(const struct job *job, s64 now, s64 max_backlog)
{
	s64 next = least(next_release(job), now);

	return now - next <= max_backlog ? next : now - (u64)(now - next) % job->tag.period;
}

/* Whether a thread that wakes at `time` had only blocked, midway through its job. */
static inline bool continues(const struct job *job, s64 time, bool by_timer)
{
	bool briefly = time - job->slept <= job->tag.deadline >> 3;

	if (job->state == JOB_NEW || job->remaining <= 0 || (job->start_up && by_timer))
		return false;
	if (job->blocked_on_lock)
		return true;
	if (time >= next_release(job))
		return false;
	return laxity(job, time) >= 0 || (briefly && time < job->deadline);
}

/*
 * `expiry` is that of the timer that woke the thread, or 0. It is the true release: when many timers
 * expire together, the last thread reaches us well after it.
 */
static inline void wake(struct job *job, s64 now, s64 expiry, struct notes *notes)
{
	s64 time = expiry > job->release ? least(expiry, now) : now;

	if (!continues(job, time, expiry)) {
		release(job, time, 0, notes);
		return;
	}
	job->woke = job->blocked_on_lock ? job->woke : time;
	job->used_since_woke = job->blocked_on_lock ? job->used_since_woke : 0;
	job->state = JOB_WAITING;
	notes->resumed = true;
}

/* The job has used up its WCET and the thread still runs. */
static inline void exhaust(struct job *job, s64 now, struct notes *notes)
{
	s64 time = job->woke, spent = job->used_since_woke;

	note_stop(job, notes);
	if (job->woke == job->release) {
		if (now < next_release(job)) {
			overrun(job, notes);
			return;
		}
		/* It finished late, and so skipped its sleep. */
		note_lateness(job, now, notes);
		time = next_on_grid(job, now, MAX_BACKLOG);
		spent = -job->remaining;
	}
	/* Otherwise its last wake-up was a release after all. */
	release(job, time, spent, notes);
}

/* The next period of a THROTTLED or PARKED thread begins. */
static inline void replenish(struct job *job, s64 now, struct notes *notes)
{
	if (job->state == JOB_THROTTLED)
		note_lateness(job, now, notes);
	release(job, next_on_grid(job, now, 0), 0, notes);
}

/* The thread sleeps, or yields. Timers watch only some budgets, so an overrun may show only now. */
static inline void finish(struct job *job, s64 now, enum job_state state, struct notes *notes)
{
	if (is_ready(job) && job->remaining < -(margin >> 2) && job->woke == job->release &&
	    now < next_release(job))
		overrun(job, notes);
	if (job->state != JOB_PARKED)
		complete(job, now, notes);
	if (state == JOB_PARKED)
		job->remaining = least(job->remaining, 0);
	job->slept = now;
	job->state = state;
}

static inline void set_tag(struct job *job, const struct tag *tag)
{
	job->tag = *tag;
	job->rate = (((u64)tag->wcet << RATE_SHIFT) + tag->period - 1) / (u64)tag->period;
}
