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
 *   CALLS     also makes a call midway, as under `exec`, and waits for its partner to answer
 *   SERVES    does nothing but answer such calls
 */
#pragma once

#include "helpers.h"

/* What a thread asks of the kernel. */
enum call { CALL_NONE, CALL_SLEEP, CALL_YIELD, CALL_PARTNER };

static s64 in_grains(s64 time)
{
	return time - time % machine.grain;
}

static enum call work(struct thread *thread, s64 time)
{
	thread->work_ends = time_run(thread) + max(in_grains(now + time) - now, USEC);
	return CALL_NONE;
}

static enum call sleep_until(struct thread *thread, s64 time, enum call_number call)
{
	if (time <= now)
		return CALL_NONE;
	thread->wake_at = time;
	thread->waking_cpu = call == IN_NAP ? thread->cpu : any_of(all_cpus());
	thread->waker = NULL;
	thread->task.__state = STATE_INTERRUPTIBLE;
	thread->registers.orig_ax = call;
	/* A job naps deeper in its stack than it waits for its release. */
	thread->registers.sp = thread->line;
	return CALL_SLEEP;
}

static void wake_soon(struct thread *sleeper, struct thread *waker)
{
	sleeper->wake_at = now;
	sleeper->waking_cpu = waker->cpu;
	sleeper->waker = waker;
}

static enum call lock_mutex(struct thread *thread, u32 index)
{
	struct rt_mutex *mutex = &machine.mutexes[index];

	if (!(thread->mutexes >> index & 1))
		return CALL_NONE;
	if (!mutex->owner) {
		mutex->owner = &thread->task;
		return CALL_NONE;
	}
	thread->waiter.lock = mutex;
	thread->task.pi_blocked_on = &thread->waiter;
	return sleep_until(thread, NEVER, IN_MUTEX);
}

static void unlock_mutex(struct thread *thread, struct rt_mutex *mutex)
{
	u32 first = roll(machine.nr_threads);

	mutex->owner = NULL;
	for (u32 offset = 0; offset < machine.nr_threads && !mutex->owner; offset++) {
		struct thread *heir = &machine.threads[(first + offset) % machine.nr_threads];

		if (!heir->task.pi_blocked_on || heir->waiter.lock != mutex)
			continue;
		mutex->owner = &heir->task;
		heir->task.pi_blocked_on = NULL;
		wake_soon(heir, thread);
	}
}

static enum call call_partner(struct thread *thread)
{
	if (thread->partner->place != SLEEPING || thread->partner->changing || thread->partner->partner)
		return CALL_NONE;
	thread->partner->partner = thread;
	thread->registers.orig_ax = IN_SUPERVISED;
	return CALL_PARTNER;
}

static enum call await_answer(struct thread *thread)
{
	if (thread->partner->partner != thread)
		return CALL_NONE;
	expect(!machine.is_calm, "thread %d runs on before its call is received", thread->task.pid);
	return sleep_until(thread, NEVER, IN_SUPERVISED);
}

static enum call serve_call(struct thread *thread)
{
	struct thread *caller = thread->partner;

	if (!thread->line++)
		return work(thread, 20 * USEC);
	if (caller->wake_at == NEVER)
		wake_soon(caller, thread);
	tally("calls");
	thread->partner = NULL;
	thread->line = 0;
	return sleep_until(thread, NEVER, IN_EVENT);
}

static enum call await_next_job(struct thread *thread, enum habit habit)
{
	s64 period = thread->tag.period;

	thread->release = thread->grid += period;
	if (thread->retires)
		return sleep_until(thread, NEVER, IN_NAP);
	if (habit == YIELDS)
		return CALL_YIELD;
	if (habit == SPINS)
		return CALL_NONE;
	if (habit == JITTERS)
		thread->release = in_grains(thread->grid + between(-period / 10, period / 10));
	if (habit == BURSTS && thread->scripted.count % 2)
		thread->release -= period / 2;
	return sleep_until(thread, thread->release,
			   habit == JITTERS || habit == BURSTS ? IN_EVENT : IN_NAP);
}

static void end_job(struct thread *thread)
{
	s64 lateness = now - thread->release - thread->tag.deadline;

	expect(!thread->promised || lateness <= 0, "thread %d has a lane, and misses by %lld ns",
	       thread->task.pid, lateness);
	tally(thread->promised ? "guaranteed jobs" : "scripted jobs");
	thread->promised = false;
	thread->was_late |= lateness > 0;
}

/* The thread has done the work that it had. */
static enum call follow_script(struct thread *thread)
{
	enum habit habit = thread->habit == ERRATIC ? roll(ERRATIC) : thread->habit;
	s64 half = thread->tag.wcet / 2, wait = thread->tag.period / 16;

	if (habit == SERVES)
		return serve_call(thread);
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
					   habit == NAPS ? IN_NAP : IN_DEVICE);
		return habit == CALLS ? call_partner(thread) : lock_mutex(thread, 0);
	case 2:
		work(thread, half / 2);
		return habit == CALLS ? await_answer(thread) : CALL_NONE;
	case 3:
		return lock_mutex(thread, 1);
	case 4:
		return work(thread, half / 2 - margin / 8);
	case 5:
		for (u32 index = 0; index < MUTEXES; index++) {
			if (machine.mutexes[index].owner == &thread->task)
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

	*thread = (struct thread){ .tag = tag, .habit = habit, .cpu = any_of(all_cpus()) };
	thread->task = (struct task_struct){ .pid = machine.nr_threads,
					     .tgid = 1,
					     .prio = NORMAL_PRIO,
					     .cpus_ptr = &thread->task.cpus_mask,
					     .signal = &machine.signals,
					     .real_cred = &machine.user,
					     .scx.weight = NORMAL_WEIGHT };
	allow_cpus(thread, all_cpus());
	llzl.enable(&thread->task);
	thread->work_ends = thread->cpu_time = thread->task.se.sum_exec_runtime = 1;
	thread->grid = thread->release = start;
	sleep_until(thread, start, habit == JITTERS || habit == BURSTS ? IN_EVENT : IN_NAP);
	say("thread %d has habit %d and tag %lld %lld %lld", thread->task.pid, habit, tag.wcet,
	    tag.deadline, tag.period);
	return thread;
}

/* Half of them may use only one CPU. */
static struct thread *spawn_kthread(struct tag tag, s64 start)
{
	struct thread *thread = spawn(tag, PERIODIC, start);

	thread->task.flags = PF_KTHREAD;
	if (one_in(2))
		allow_cpus(thread, seat_bit(thread->cpu));
	return thread;
}

/* A thread that makes calls, after another that answers them. */
static struct thread *spawn_caller(struct tag tag, s64 start)
{
	struct thread *receiver = spawn(tag, SERVES, NEVER), *caller = spawn(tag, CALLS, start);

	caller->partner = receiver;
	return caller;
}
