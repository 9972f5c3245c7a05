/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The trial "editions": threads come and go, and no job misses once its thread's lane is in force.
 * That holds for threads that were on time until then.
 * ../editions.rs sends the threads, and admission's grants for each set of them.
 */
#pragma once

#include "input.h"
#include "jobs.h"

static void call_back(struct thread *thread)
{
	give_tag(thread, (struct wishes){ 1000 * MSEC, .flags = one_in(2) * WISH_TRUSTED });
	if (thread->wake_at != NEVER)
		return;
	thread->was_late = false;
	thread->grid = thread->release = now + MSEC;
	sleep_until(thread, thread->release, IN_NAP);
}

/* As the agent's planner does it. A thread with no period in its grant is to go. */
static void hand_out_edition(void)
{
	struct lane_grant grants[THREADS];

	errand.at = NEVER;
	for_each_thread(thread) {
		grants[thread->task.pid - 1] = read_grant();
		thread->retires = !grants[thread->task.pid - 1].period;
		if (thread->retires)
			take_tag(thread);
		else if (!slot_held_by(thread))
			call_back(thread);
	}
	for_each_thread(thread) {
		struct lane_grant *grant = &grants[thread->task.pid - 1];

		give_grant(thread, 0, *grant);
		if (!grant->legs[0].budget)
			thread->promised = thread->promised_from = 0;
		else if (!thread->promised_from)
			thread->promised_from = domains->edition + 1;
	}
	end_edition(0);
}

static void try_editions(void)
{
	u32 threads, editions;

	boot_calm(read_number());
	policy = POLICY_LLZL_PLUS;
	margin = read_number();
	threads = read_number();
	editions = read_number();
	while (machine.nr_threads < threads) {
		struct tag tag = read_tag();
		/* One that works on past its WCET has no promise, but must not break those of others.
		 */
		struct thread *thread =
			spawn(tag, one_in(8) ? SPINS : PERIODIC, now + MSEC + roll(2) * roll(MSEC));

		allow_cpus(thread, read_number());
		thread->cpu = any_of(affinity_of(thread));
		thread->takes_wcet = true;
	}
	while (editions--) {
		u32 before = domains->edition;

		errand = (struct errand){ hand_out_edition, now };
		run_until(now + between(3, 20) * MSEC);
		tally(domains->edition > before ? "editions" : "editions put off");
	}
}
