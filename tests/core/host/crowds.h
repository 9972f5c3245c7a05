/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The trial "crowds": patient jobs wake together on CPUs that all have jobs. Most join the queue with
 * no step, so nothing makes up for a step that has misread it meanwhile.
 */
#pragma once

#include "jobs.h"

static void spawn_patient(s64 wcet, s64 allowance, s64 start, u32 cpu)
{
	struct thread *thread = spawn((struct tag){ wcet, 20 * MSEC, 20 * MSEC }, PERIODIC, start);

	thread->cpu = thread->waking_cpu = cpu;
	give_tag(thread, (struct wishes){ allowance, .flags = WISH_TRUSTED });
}

static void try_crowds(void)
{
	u32 first;

	boot_calm(CPUS);
	policy = POLICY_LLZL_PLUS;
	tracing = false;
	for (u32 id = 0; id < CPUS; id++)
		spawn_patient(10 * MSEC, 5 * MSEC, now + 10 * USEC, id);
	/* One job waits, and so there is an alarm. Of those that join it, one brings that forward. */
	first = roll(CPUS + 1);
	for (u32 index = 0; index <= CPUS; index++) {
		u32 place = (first + index) % (CPUS + 1);
		s64 allowance = place == 0 ? 2 * MSEC : place == 1 ? MSEC : between(3 * MSEC, 5 * MSEC);

		spawn_patient(MSEC, allowance, now + (place ? 400 : 200) * USEC, place % CPUS);
	}
	run_until(now + MSEC);
	for (u32 slot = 1; slot < SLOTS; slot++) {
		if (jobs[slot].state == JOB_WAITING && jobs[slot].stage == STAGE_PATIENT)
			tally("patient jobs");
	}
}
