/* SPDX-License-Identifier: GPL-2.0-only */
/* The trial "repairs": the patrol reports a corruption of the tables, and after it all checks hold. */
#pragma once

#include "jobs.h"

static struct job *any_job(u32 state)
{
	for (u32 slot = 1; slot < SLOTS; slot++) {
		if (jobs[slot].state == state)
			return &jobs[slot];
	}
	return NULL;
}

/* Each of these returns the fault to be reported, or 0 if the tables have nothing that it can spoil. */

static u32 drop_from_queue(void)
{
	struct job *job = any_job(JOB_WAITING) ?: any_job(JOB_PARKED);

	if (job)
		withdraw(domains, job - jobs, 1, now);
	return job ? BROKEN_UNFILED : 0;
}

static u32 queue_a_sleeper(void)
{
	struct job *job = any_job(JOB_ASLEEP);

	if (job)
		queue_insert(nodes_of(TREE_DOMAIN), &domains->ready, job - jobs, 0, NEVER);
	return job ? BROKEN_FILED : 0;
}

static u32 forget_link(void)
{
	struct job *job = any_job(JOB_LINKED);

	if (job)
		domains->linked[job->seat] = 0;
	return job ? BROKEN_LINK : 0;
}

static u32 link_a_sleeper(void)
{
	struct job *job = any_job(JOB_ASLEEP);
	u64 free = domains->usable & ~domains->occupied;

	if (job && free)
		set_link(domains, any_of(free), job - jobs);
	return job && free ? BROKEN_LINK : 0;
}

static u32 miss_a_sleep(void)
{
	struct job *job = any_job(JOB_ASLEEP);

	if (!job)
		return 0;
	job->state = JOB_WAITING;
	file_job(job - jobs, 0, now);
	return BROKEN_ASLEEP;
}

static u32 lose_timer(void)
{
	/* A lost `retry_at` is not looked for, as the CPU's next timer makes up for it. */
	if (domains->alarm == NEVER || cpus[domains->alarm_timer].retry_at != NEVER)
		return 0;
	machine.cpus[domains->alarm_timer].timer_at = NEVER;
	cpus[domains->alarm_timer].timer_at = domains->alarm = now - ALARM_OVERDUE - 1;
	return BROKEN_ALARM;
}

static void patrol_twice(void)
{
	send_patrol();
	send_patrol();
}

static void try_repairs(void)
{
	static u32 (*const corruptions[])(void) = { drop_from_queue, queue_a_sleeper, forget_link,
						    link_a_sleeper,  miss_a_sleep,    lose_timer };
	u32 count = between(1, CPUS), fault = 0;

	boot_calm(count);
	policy = any_policy();
	while (machine.nr_threads < 3 * count)
		give_tag(spawn(any_tag(45), one_in(4) ? YIELDS : PERIODIC, now + MSEC), any_wishes());
	grant_anything(0);
	for (u32 tries = 0; tries < 50 && !fault; tries++) {
		run_until(now + between(1, 3 * MSEC));
		fault = corruptions[seed % (sizeof(corruptions) / sizeof(*corruptions))]();
	}
	if (!fault)
		return;
	/* Nothing else happens meanwhile, or it might put the job right by chance. */
	machine.expected_alerts = 1 << fault;
	say("fault %u is planted", fault);
	patrol_twice();
	expect(machine.alerts & 1 << fault && broken_invariants, "the patrol overlooks fault %u",
	       fault);
	machine.expected_alerts = 0;
	run_until(now + 10 * MSEC);
	patrol_twice();
	tally("repairs");
}
