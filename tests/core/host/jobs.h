/* SPDX-License-Identifier: GPL-2.0-only */
/* The trial "jobs": on a machine with room for all, the jobs that the core infers are the script's. */
#pragma once

#include "races.h"

/* A release that no timer dates is seen when the thread reaches the core. */
#define SEEN_WITHIN (50 * USEC)

static void check_jobs(struct thread *thread)
{
	const struct releases *scripted = &thread->scripted, *inferred = &thread->inferred;
	const struct counts *counts = &job_at(slot_held_by(thread))->counts;
	bool is_timed = thread->habit != JITTERS && thread->habit != BURSTS;

	for (u32 index = 0; index < min(scripted->count, inferred->count); index++) {
		s64 error = inferred->times[index] - scripted->times[index];

		expect(error >= 0 && error <= (is_timed ? 0 : SEEN_WITHIN),
		       "job %u of thread %d, of habit %d, is misdated by %lld ns", index,
		       thread->task.pid, thread->habit, error);
		tally("matched jobs");
	}
	/* The last job may have been released and not have begun, or be in the midst of its overrun. */
	expect(counts->jobs == inferred->count && counts->jobs - scripted->count <= 1,
	       "thread %d, of habit %d, is miscounted: %u jobs as %llu", thread->task.pid,
	       thread->habit, scripted->count, counts->jobs);
	/* What an overrun took from the bucket may leave the next job short. */
	expect(counts->overruns + !!thread->line >= thread->overruns &&
		       counts->overruns <= 2 * thread->overruns,
	       "thread %d, of habit %d, is miscounted: %u overruns as %llu", thread->task.pid,
	       thread->habit, thread->overruns, counts->overruns);
	expect(!counts->missed, "thread %d, of habit %d, is miscounted: it has not missed",
	       thread->task.pid, thread->habit);
}

/* A machine on which stalls are as short as a real one's. */
static void boot_calm(u32 count)
{
	boot(count, count);
	margin = 200 * USEC;
	has_siblings = false;
	tracing = true;
	stall_spacing = 32;
	longest_stall = USEC;
}

static void try_jobs(void)
{
	u32 count = between(1, CPUS), threads = count + roll(2);
	bool has_locks = one_in(8);

	boot_calm(count);
	policy = any_policy();
	machine.grain = 25 * USEC;
	while (machine.nr_threads < threads) {
		s64 period = between(4, 10) * MSEC;
		struct tag tag = { between(period / 16, period / 10), period, period };
		enum habit habit = has_locks ? LOCKS : roll(SPINS);

		give_tag(spawn(tag, habit, now + between(1, 4) * MSEC), any_wishes());
	}
	for_each_thread(thread)
		give_grant(thread, 0,
			   (struct lane_grant){ thread->tag.period / 8, thread->tag.period });
	end_edition(0);
	run_until(now + 150 * MSEC);
	for_each_thread(thread)
		check_jobs(thread);
}
