/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The simulated kernel's activities, which call the shipped ops as sched_ext does. A thread lands in a
 * DSQ only after its enqueue has returned, and kicks wait until interrupts are on.
 */
#pragma once

#include "dsqs.h"
#include "scripts.h"

/* Brings the kernel's own count of a running thread's time up to date, and takes it from its slice. */
static void update_current(struct thread *thread)
{
	struct task_struct *p = &thread->task;

	p->scx.slice -= min(time_run(thread) - p->se.sum_exec_runtime, p->scx.slice);
	p->se.sum_exec_runtime = thread->cpu_time;
}

static struct cpu *lock_run_queue(u32 id)
{
	struct cpu *cpu = &machine.cpus[id];

	mask_interrupts();
	acquire(&cpu->locked);
	cpu->rq.clock = now;
	if (cpu->must_end_slice && cpu->thread)
		cpu->thread->task.scx.slice = 0;
	cpu->must_end_slice = false;
	return cpu;
}

static void unlock_run_queue(struct cpu *cpu)
{
	cpu->locked = false;
	unmask_interrupts();
}

/* ops.select_cpu may have inserted it already. */
static void enqueue(struct thread *thread, u64 flags)
{
	thread->place = IN_FLIGHT;
	thread->task.scx.flags |= SCX_TASK_QUEUED;
	thread->task.scx.runnable_at = bpf_jiffies64();
	if (!thread->insertion.is_due)
		llzl.enqueue(&thread->task, flags);
	expect(thread->insertion.is_due, "thread %d is lost: it is in no DSQ", thread->task.pid);
	stall();
	thread->insertion.is_due = false;
	join_dsq(thread, thread->insertion);
}

static void stop_running(struct thread *thread, bool runnable)
{
	update_current(thread);
	llzl.stopping(&thread->task, runnable);
}

static void dequeue(struct thread *thread, u64 flags)
{
	if (thread->place == RUNNING)
		stop_running(thread, false);
	else
		leave_dsq(thread);
	if (flags & SCX_DEQ_SLEEP)
		machine.cpus[self->cpu].waker = thread;
	llzl.quiescent(&thread->task, flags);
	thread->task.scx.flags &= ~SCX_TASK_QUEUED;
}

/* A thread that is on no run queue joins that of `id`, or of another if it may not use that. */
static void activate(struct thread *thread, u32 id, u64 flags)
{
	struct cpu *cpu;

	id = may_use(thread, id) ? id : any_of(affinity_of(thread));
	cpu = lock_run_queue(id);
	thread->cpu = id;
	enqueue(thread, flags);
	cpu->must_schedule |= !cpu->thread && !cpu->taken;
	unlock_run_queue(cpu);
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

static void wake_up(struct thread *thread, struct thread *waker, u64 flags)
{
	struct task_struct *p = &thread->task;

	say("cpu %u wakes thread %d", self->cpu, p->pid);
	mask_interrupts();
	machine.cpus[self->cpu].waker = waker;
	thread->place = IN_FLIGHT;
	thread->wake_at = 0;
	thread->promised = thread->promised_from && !thread->was_late &&
			   domains[0].edition >= thread->promised_from;
	activate(thread, p->nr_cpus_allowed > 1 ? llzl.select_cpu(p, thread->cpu, flags) : thread->cpu,
		 SCX_ENQ_WAKEUP);
	unmask_interrupts();
}

static void wake_sleeper(void)
{
	struct cpu *cpu = &machine.cpus[self->cpu];
	struct thread *thread = next_to_wake(self->cpu), *waker = &cpu->higher_task;
	struct hrtimer timer = { ._softexpires = thread->wake_at };

	/* The thread that woke it may have moved on since, so another stands in. */
	waker->registers.orig_ax = thread->waker ? IN_MUTEX : IN_NO_CALL;
	cpu->timer_bases.clock_base->running = thread->registers.orig_ax == IN_NAP ? &timer : NULL;
	wake_up(thread, waker, 0);
	cpu->timer_bases.clock_base->running = NULL;
}

/* The thread that the CPU is to run, which may be its present one. */
static struct thread *pick_thread(struct cpu *cpu)
{
	struct thread *prev = cpu->thread, *next;
	bool stays = prev && is_runnable(prev);

	if (prev)
		update_current(prev);
	if (!(stays && prev->task.scx.slice) && !cpu->local.count)
		llzl.dispatch(self->cpu, prev ? &prev->task : NULL);
	if (stays && prev->task.scx.slice)
		return prev;
	if (!cpu->local.count)
		return NULL;
	next = thread_at(cpu->local.tasks[0]);
	leave_dsq(next);
	return next;
}

/* One that has some of its slice left was preempted by a higher class, and goes next. */
static void put_back(struct thread *thread, u64 flags)
{
	if (thread->task.scx.slice)
		join_dsq(thread, (struct insertion){ SCX_DSQ_LOCAL, SCX_ENQ_HEAD });
	else
		enqueue(thread, flags);
}

static void evict_threads(struct cpu *cpu)
{
	struct scx_dispatch_q evicted;

	if (!cpu->must_evict)
		return;
	cpu->must_evict = false;
	for (evicted = cpu->local; cpu->local.count;)
		leave_dsq(thread_at(cpu->local.tasks[0]));
	for (u32 index = 0; index < evicted.count; index++)
		enqueue(thread_at(evicted.tasks[index]), SCX_ENQ_REENQ);
}

static struct task_struct *task_on(struct cpu *cpu)
{
	return &(cpu->thread ?: cpu->taken ? &cpu->higher_task : &cpu->idle_task)->task;
}

/* The CPU switches to a higher class if it is `taken`, or else to `next` or to none. */
static void switch_threads(struct cpu *cpu, struct thread *next, bool taken)
{
	struct task_struct *from = task_on(cpu);
	struct thread *prev = cpu->thread;
	bool stays = prev && is_runnable(prev);

	if (stays)
		stop_running(prev, true);
	if (prev)
		time_run(prev);
	cpu->thread = NULL;
	if (stays)
		put_back(prev, next || taken ? 0 : SCX_ENQ_LAST);
	if (taken && machine.needs_cpu_release) {
		llzl.cpu_release(self->cpu, &(struct scx_cpu_release_args){ &cpu->higher_task.task });
		evict_threads(cpu);
	}
	say("cpu %u switches to thread %d%s", self->cpu, next ? next->task.pid : 0,
	    taken ? ", of a higher class" : "");
	cpu->thread = next;
	cpu->clocked = now;
	cpu->taken = taken;
	if (next) {
		next->place = RUNNING;
		llzl.running(&next->task);
	}
	llzl_switch(false, from, task_on(cpu), prev && !stays);
	evict_threads(cpu);
}

/* Chooses the CPU's next thread, and frees its run queue. */
static void reschedule(struct cpu *cpu, bool sleeps, bool taken)
{
	struct thread *prev = cpu->thread, *next;
	bool migrates = prev && !sleeps && !may_use(prev, self->cpu);

	cpu->must_schedule = false;
	if (sleeps || migrates)
		dequeue(prev, sleeps ? SCX_DEQ_SLEEP : 0);
	next = taken ? NULL : pick_thread(cpu);
	machine.idle = (machine.idle & ~seat_bit(self->cpu)) | (u64)(!next && !taken) << self->cpu;
	if (next != prev || taken != cpu->taken)
		switch_threads(cpu, next, taken);
	if (sleeps || migrates)
		prev->place = sleeps ? SLEEPING : IN_FLIGHT;
	unlock_run_queue(cpu);
	if (migrates)
		activate(prev, prev->cpu, 0);
}

static void schedule(void)
{
	struct cpu *cpu = lock_run_queue(self->cpu);

	say("cpu %u schedules", self->cpu);
	reschedule(cpu, false, cpu->taken);
}

/* A higher class comes or goes. */
static void change_class(void)
{
	struct cpu *cpu = lock_run_queue(self->cpu);
	s64 stay = cpu->taken ? 12 * MSEC : one_in(2) ? kthread_moment() : 2 * MSEC;

	cpu->class_changes_at = in_grains(now + between(0, stay)) + between(0, 20 * USEC);
	cpu->higher_task.task.flags = one_in(2) ? PF_KTHREAD : 0;
	reschedule(cpu, false, !cpu->taken);
}

static void run_thread(void)
{
	struct thread *thread = machine.cpus[self->cpu].thread;
	enum call call = follow_script(thread);
	struct cpu *cpu;

	if (call == CALL_NONE)
		return;
	if (call == CALL_PARTNER) {
		wake_up(thread->partner, thread, WAKE_ON_THIS_CPU);
		return;
	}
	say("thread %d %s on cpu %u", thread->task.pid, call == CALL_YIELD ? "yields" : "sleeps",
	    self->cpu);
	cpu = lock_run_queue(self->cpu);
	if (call == CALL_YIELD)
		llzl.yield(&thread->task, NULL);
	reschedule(cpu, call == CALL_SLEEP, false);
}

static void tick(void)
{
	struct cpu *cpu = lock_run_queue(self->cpu);

	say("cpu %u ticks", self->cpu);
	cpu->tick_at = now - now % TICK + TICK;
	if (cpu->thread) {
		update_current(cpu->thread);
		llzl.tick(&cpu->thread->task);
		cpu->must_schedule |= !cpu->thread->task.scx.slice;
	}
	unlock_run_queue(cpu);
}

static void fire_timer(void)
{
	struct timer_cell *cell = &machine.timers[self->cpu];

	machine.cpus[self->cpu].timer_at = NEVER;
	cell->timer.callback(&timers, &self->cpu, cell);
}

static void poll_timers(void)
{
	mask_interrupts();
	poll_timer();
	unmask_interrupts();
}

/* sched_setaffinity(), from any CPU. It gives up if the thread is between two places. */
static void set_affinity(struct thread *thread, u64 affinity)
{
	u32 id = thread->cpu;
	struct cpu *cpu = lock_run_queue(id);
	enum place place = thread->cpu == id ? thread->place : IN_FLIGHT;

	if (place != IN_FLIGHT) {
		say("thread %d may now use cpus %llx", thread->task.pid, affinity);
		thread->changing = true;
		if (place != SLEEPING)
			dequeue(thread, 0);
		allow_cpus(thread, affinity);
		llzl.set_cpumask(&thread->task, thread->task.cpus_ptr);
		if (place == RUNNING) {
			thread->task.scx.flags |= SCX_TASK_QUEUED;
			llzl.running(&thread->task);
			cpu->must_schedule |= !may_use(thread, id);
		} else if (place == QUEUED && may_use(thread, id)) {
			enqueue(thread, 0);
		}
		thread->changing = false;
	}
	unlock_run_queue(cpu);
	if (place == QUEUED && !may_use(thread, id))
		activate(thread, id, 0);
}

/* A machine with `count` CPUs and no threads, on which the loader has done its part. */
static void load_scheduler(u32 count, u32 seats, u32 slots)
{
	nr_cpus = count;
	load_core(seats, slots);
	machine = (struct machine){ .grain = 1, .online = { all_cpus() }, .idle = all_cpus() };
	fair_clock = (struct fair_clock){};
	agent_pid = -1;
	futex_call = IN_MUTEX;
	for (u32 index = 0; index < sizeof(supervised_calls) / sizeof(*supervised_calls); index++)
		supervised_calls[index] = IN_SUPERVISED;
	for (u32 id = 0; id < count; id++) {
		struct cpu *cpu = &machine.cpus[id];

		cpu->class_changes_at = cpu->timer_at = NEVER;
		cpu->local.id = SCX_DSQ_LOCAL;
		cpu->rq.scx.runnable_list.next = &cpu->rq.scx.runnable_list;
		cpu->idle_task.task = (struct task_struct){ .prio = NORMAL_PRIO };
		cpu->higher_task.task.pid = THREADS + 1;
		cpus[id].run_queue = (u64)&cpu->rq;
		cpus[id].timer_bases = (u64)&cpu->timer_bases;
	}
	llzl_init();
	/* Some thread has been enqueued before the first is tagged. */
	polled_timers = timers_adopted = false;
	adopt_timers();
}
