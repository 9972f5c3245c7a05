/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What threads do. Each job runs through the lines of follow_script(), and a habit chooses among them:
 *
 *   PERIODIC  sleeps until the next point of its grid
 *   JITTERS   is woken by an interrupt, up to a tenth of a period either side of its grid
 *   WAITS     also waits for a device midway
 *   NAPS      also sleeps for a moment midway
 *   BURSTS    is woken by interrupts that come in pairs, half a period apart
 *   YIELDS    ends each job with sched_yield()
 *   OVERRUNS  now and then works for up to twice its WCET
 *   LOCKS     does half of its work under one or two mutexes
 *   SPINS     never stops
 *   ERRATIC   takes any of these for each job
 */
#pragma once

#include "platform.h"

enum { SITE_EVENT = SITE_NAP + 1, SITE_DEVICE, SITE_MUTEX };

/* What a thread asks of the kernel. */
enum call { CALL_NONE, CALL_SLEEP, CALL_YIELD };

static s64 in_grains(s64 time)
{
	return time - time % machine.grain;
}

static enum call work(struct thread *thread, s64 time)
{
	thread->work_ends = cpu_time_of(thread) + max(in_grains(now + time) - now, USEC);
	return CALL_NONE;
}

static enum call sleep_until(struct thread *thread, s64 time, u32 site)
{
	if (time <= now)
		return CALL_NONE;
	thread->wake_at = time;
	thread->waking_cpu = site == SITE_NAP ? thread->cpu : any_of(all_cpus());
	thread->wake_up = (struct wake_up){ .expiry = site == SITE_NAP ? time : 0, .site = site };
	return CALL_SLEEP;
}

static enum call lock_mutex(struct thread *thread, u32 index)
{
	struct mutex *mutex = &machine.mutexes[index];

	if (!(thread->mutexes >> index & 1))
		return CALL_NONE;
	if (!mutex->owner) {
		mutex->owner = thread;
		return CALL_NONE;
	}
	thread->awaited = mutex;
	return sleep_until(thread, NEVER, SITE_MUTEX);
}

static void unlock_mutex(struct thread *thread, struct mutex *mutex)
{
	u32 first = roll(machine.nr_threads);

	mutex->owner = NULL;
	for (u32 offset = 0; offset < machine.nr_threads && !mutex->owner; offset++) {
		struct thread *heir = &machine.threads[(first + offset) % machine.nr_threads];

		if (heir->awaited != mutex)
			continue;
		mutex->owner = heir;
		heir->awaited = NULL;
		heir->wake_at = now;
		heir->waking_cpu = thread->cpu;
		heir->wake_up.by_thread = true;
	}
}

static enum call await_next_job(struct thread *thread, enum habit habit)
{
	s64 period = thread->tag.period;

	thread->release = thread->grid += period;
	if (thread->retires)
		return sleep_until(thread, NEVER, SITE_NAP);
	if (habit == YIELDS)
		return CALL_YIELD;
	if (habit == SPINS)
		return CALL_NONE;
	if (habit == JITTERS)
		thread->release = in_grains(thread->grid + between(-period / 10, period / 10));
	if (habit == BURSTS && thread->scripted.count % 2)
		thread->release -= period / 2;
	return sleep_until(thread, thread->release,
			   habit == JITTERS || habit == BURSTS ? SITE_EVENT : SITE_NAP);
}

static void end_job(struct thread *thread)
{
	s64 lateness = now - thread->release - thread->tag.deadline;

	expect(!thread->promised || lateness <= 0, "thread %d has a lane, and misses by %lld ns",
	       thread->tid, lateness);
	tally(thread->promised ? "guaranteed jobs" : "scripted jobs");
	thread->promised = false;
	thread->was_late |= lateness > 0;
}

/* The thread has done the work that it had. */
static enum call follow_script(struct thread *thread)
{
	enum habit habit = thread->habit == ERRATIC ? roll(ERRATIC) : thread->habit;
	s64 half = thread->tag.wcet / 2, wait = thread->tag.period / 16;

	switch (thread->line++) {
	case 0:
		note_release(&thread->scripted, thread->release);
		thread->mutexes = habit == LOCKS ? between(1, 3) : 0;
		if (habit != OVERRUNS || thread->scripted.count % 5)
			return work(thread,
				    thread->takes_wcet || one_in(2) ? half : between(half / 2, half));
		thread->overruns++;
		return work(thread, between(2 * half, 3 * half));
	case 1:
		if (habit == WAITS || habit == NAPS)
			return sleep_until(thread, in_grains(now + between(wait, 2 * wait)),
					   habit == NAPS ? SITE_NAP : SITE_DEVICE);
		return lock_mutex(thread, 0);
	case 2:
		return work(thread, half / 2);
	case 3:
		return lock_mutex(thread, 1);
	case 4:
		return work(thread, half / 2 - margin / 8);
	case 5:
		for (u32 index = 0; index < MUTEXES; index++) {
			if (machine.mutexes[index].owner == thread)
				unlock_mutex(thread, &machine.mutexes[index]);
		}
		return CALL_NONE;
	default:
		thread->line = 0;
		end_job(thread);
		return await_next_job(thread, habit);
	}
}

/* A new thread, which sleeps until its first job. */
static struct thread *spawn(struct tag tag, enum habit habit, s64 start)
{
	struct thread *thread = &machine.threads[machine.nr_threads++];

	*thread = (struct thread){ .tid = machine.nr_threads, .tag = tag, .habit = habit };
	thread->affinity = all_cpus();
	thread->cpu = any_of(all_cpus());
	thread->work_ends = thread->cpu_time = 1;
	thread->grid = thread->release = start;
	sleep_until(thread, start, habit == JITTERS || habit == BURSTS ? SITE_EVENT : SITE_NAP);
	say("thread %d has habit %d and tag %lld %lld %lld", thread->tid, habit, tag.wcet, tag.deadline,
	    tag.period);
	return thread;
}
