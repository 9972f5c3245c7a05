/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The trial "visits": threads that may have a CPU though jobs want it. A kernel thread that is cut off
 * gets further moments, and the receiver of a call runs before its caller does.
 */
#pragma once

#include "jobs.h"

/* Four moments take five turns, as switching is part of each, and the share allows one in two ticks. */
#define KTHREAD_DEADLINE (12 * TICK)

static void cut_off_kthread(void)
{
	struct thread *thread;

	for (u32 id = 0; id < nr_cpus; id++) {
		thread = spawn((struct tag){ 80 * MSEC, 100 * MSEC, 100 * MSEC }, PERIODIC, now + MSEC);
		thread->takes_wcet = true;
		give_tag(thread, any_wishes());
	}
	thread = spawn_kthread((struct tag){ 4 * kthread_moment(), KTHREAD_DEADLINE, 1000 * MSEC },
			       now + between(2, 10) * MSEC);
	run_until(thread->release + KTHREAD_DEADLINE);
	expect(thread->wake_at > now, "kernel thread %d is left without its moments", thread->task.pid);
	tally("kernel threads");
}

static void call_undisturbed(void)
{
	struct thread *caller = spawn_caller((struct tag){ MSEC, 4 * MSEC, 4 * MSEC }, now + MSEC);

	machine.is_calm = true;
	if (one_in(2))
		give_tag(caller, any_wishes());
	run_until(now + 30 * MSEC);
}

/* A higher class, or a job that may use no other CPU, comes just as a call is made. */
static void call_in_a_crowd(void)
{
	struct tag tag = { MSEC, 4 * MSEC, 4 * MSEC };
	struct thread *caller = spawn_caller(tag, now + MSEC), *rival;

	caller->takes_wcet = true;
	give_tag(caller, any_wishes());
	run_until(caller->release + tag.wcet / 4);
	if (one_in(2)) {
		machine.cpus[caller->cpu].class_changes_at = caller->release + tag.wcet / 2 + 10 * USEC;
	} else {
		rival = spawn((struct tag){ MSEC, MSEC + margin, 4 * MSEC }, PERIODIC,
			      now + caller->work_ends - time_run(caller));
		allow_cpus(rival, seat_bit(rival->cpu = caller->cpu));
		rival->waking_cpu = (caller->cpu + 1) % nr_cpus;
		give_tag(rival, any_wishes());
	}
	run_until(now + 3 * MSEC);
}

static void try_visits(void)
{
	static void (*const visits[])(void) = { cut_off_kthread, call_undisturbed, call_in_a_crowd };
	u32 kind = seed % (sizeof(visits) / sizeof(*visits));

	/* With one CPU the kernel does not ask where the receiver of a call should wake. */
	boot_calm(between(kind ? 2 : 1, CPUS));
	policy = any_policy();
	machine.needs_cpu_release = one_in(2);
	visits[kind]();
}
