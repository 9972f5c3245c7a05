/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The simulated kernel's activities, which call the adapter as sched_ext calls its ops. A thread lands
 * in a queue only after its enqueue has returned, and kicks wait until interrupts are on.
 */
#pragma once

#include "ops.h"
#include "scripts.h"

#define TICK (2 * MSEC)

static struct cpu *lock_run_queue(u32 id)
{
	mask_interrupts();
	acquire(&machine.cpus[id].locked);
	return &machine.cpus[id];
}

static void unlock_run_queue(struct cpu *cpu)
{
	cpu->locked = false;
	unmask_interrupts();
}

static void land(struct thread *thread, enum place place)
{
	struct cpu *cpu = &machine.cpus[thread->cpu];

	stall();
	say("thread %d lands in place %d of cpu %u", thread->tid, place, thread->cpu);
	thread->place = place == LOCAL && cpu->local ? UNTAGGED : place;
	thread->queued = machine.enqueues++;
	if (thread->place == LOCAL) {
		cpu->local = thread;
		cpu->must_schedule = true;
	}
}

static void enqueue(struct thread *thread, u32 flags)
{
	thread->place = IN_FLIGHT;
	thread->runnable = true;
	if (!may_use(thread, thread->cpu))
		thread->cpu = any_of(thread->affinity);
	land(thread, op_enqueue(thread, flags));
}

/* The sleeper that this CPU is next to wake. */
static struct thread *next_to_wake(u32 cpu)
{
	struct thread *next = NULL;

	for_each_thread(thread) {
		if (thread->place == SLEEPING && thread->waking_cpu == cpu && !thread->changing &&
		    (!next || thread->wake_at < next->wake_at))
			next = thread;
	}
	return next;
}

static void wake_thread(void)
{
	struct thread *thread = next_to_wake(self->cpu);
	bool direct = false;
	struct cpu *cpu;
	u32 id;

	say("cpu %u wakes thread %d", self->cpu, thread->tid);
	mask_interrupts();
	thread->place = IN_FLIGHT;
	thread->promised = thread->promised_from && !thread->was_late &&
			   domains[0].edition >= thread->promised_from;
	id = count_seats(thread->affinity) > 1 ? op_select_cpu(thread, &direct) : thread->cpu;
	id = may_use(thread, id) ? id : any_of(thread->affinity);
	cpu = lock_run_queue(id);
	thread->cpu = id;
	thread->runnable = true;
	if (direct)
		land(thread, LOCAL);
	else
		enqueue(thread, WAKEUP);
	unlock_run_queue(cpu);
	unmask_interrupts();
}

static struct thread *take_local(struct cpu *cpu)
{
	struct thread *thread = cpu->local;

	cpu->local = NULL;
	return thread;
}

static void switch_threads(struct cpu *cpu, bool sleeps, bool taken)
{
	struct thread *prev = cpu->thread, *next = NULL;
	u32 id = self->cpu;
	bool stays = prev && !sleeps, was_taken = cpu->taken;

	cpu->must_schedule = false;
	if (sleeps) {
		op_stopping(prev);
		op_quiescent(prev);
		prev->runnable = false;
	}
	if (!taken)
		next = take_local(cpu) ?: op_dispatch(id, stays && may_use(prev, id) ? prev : NULL);
	if (next == prev && taken == was_taken)
		return;
	if (stays)
		op_stopping(prev);
	if (prev)
		cpu_time_of(prev);
	cpu->thread = NULL;
	if (stays && !taken)
		enqueue(prev, next ? 0 : LAST);
	say("cpu %u switches to thread %d%s", id, next ? next->tid : 0,
	    taken ? ", of a higher class" : "");
	cpu->thread = next;
	cpu->clocked = now;
	cpu->taken = taken;
	if (next) {
		next->place = RUNNING;
		op_running(next);
	}
	op_switch(id, taken, !taken && !next);
	if (stays && taken)
		enqueue(prev, 0);
	if (taken && cpu->local)
		enqueue(take_local(cpu), 0);
	if (sleeps)
		prev->place = SLEEPING;
}

static void schedule(void)
{
	struct cpu *cpu = lock_run_queue(self->cpu);

	say("cpu %u schedules", self->cpu);
	switch_threads(cpu, false, cpu->taken);
	unlock_run_queue(cpu);
}

/* A higher class comes or goes. */
static void change_class(void)
{
	struct cpu *cpu = lock_run_queue(self->cpu);
	s64 stay = cpu->taken ? 12 * MSEC : one_in(2) ? kthread_moment() : 2 * MSEC;

	cpu->class_changes_at = in_grains(now + between(0, stay)) + between(0, 20 * USEC);
	switch_threads(cpu, false, !cpu->taken);
	unlock_run_queue(cpu);
}

static void run_thread(void)
{
	struct thread *thread = machine.cpus[self->cpu].thread;
	enum call call = follow_script(thread);
	struct cpu *cpu;

	if (call == CALL_NONE)
		return;
	say("thread %d %s on cpu %u", thread->tid, call == CALL_YIELD ? "yields" : "sleeps", self->cpu);
	cpu = lock_run_queue(self->cpu);
	if (call == CALL_YIELD)
		op_yield(thread);
	switch_threads(cpu, call == CALL_SLEEP, false);
	unlock_run_queue(cpu);
}

static void tick(void)
{
	struct cpu *cpu = lock_run_queue(self->cpu);

	say("cpu %u ticks", self->cpu);
	cpu->tick_at = now - now % TICK + TICK;
	if (cpu->thread && op_tick(cpu->thread))
		cpu->must_schedule = true;
	unlock_run_queue(cpu);
}

static void fire_timer(void)
{
	machine.cpus[self->cpu].timer_at = NEVER;
	on_timer(self->cpu, 1);
}

static void poll_timer(void)
{
	mask_interrupts();
	if (cpus[0].timer_at <= now)
		on_timer(0, nr_cpus);
	unmask_interrupts();
}

/* sched_setaffinity(), from any CPU. It gives up if the thread is between two places. */
static void set_affinity(struct thread *thread, u64 affinity)
{
	u32 id = thread->cpu;
	struct cpu *cpu = lock_run_queue(id);
	enum place place = thread->place;

	if (thread->cpu == id && place != IN_FLIGHT) {
		say("thread %d may now use cpus %llx", thread->tid, affinity);
		thread->changing = true;
		thread->runnable = place == RUNNING;
		if (place == LOCAL)
			take_local(cpu);
		if (place == RUNNING)
			op_stopping(thread);
		else if (place != SLEEPING)
			thread->place = IN_FLIGHT;
		thread->affinity = affinity;
		op_set_cpumask(thread);
		if (place == RUNNING)
			op_running(thread);
		else if (place != SLEEPING)
			enqueue(thread, 0);
		cpu->must_schedule |= place == RUNNING && !may_use(thread, id);
		thread->changing = false;
	}
	unlock_run_queue(cpu);
}
