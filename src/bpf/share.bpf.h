/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * When jobs may not use a CPU: a higher class has it, or untagged work is due its share.
 *
 * A CPU spends credit while it runs jobs and earns it while it does not. Only when the credit is
 * gone is it withheld for turns, so jobs that leave gaps of their own accord never meet one.
 */
#pragma once

#include "job.h"
#include "timers.bpf.h"

#define TURN MSEC
#define MAX_CREDIT (95 * MSEC)
/* How much longer turns are put off while the CPU's job has no laxity to spare. */
#define MAX_DEBT (100 * MSEC)
/* Turns begin at ticks. Keeping this much of their rhythm makes up for the rounding. */
#define TURN_CATCH_UP (10 * MSEC)
/* Interrupt threads and the like are brief, so a job keeps its CPU through this much of one. */
#define KTHREAD_GRACE (100 * USEC)
/* Priorities below this belong to the classes above sched_ext. */
#define FIRST_NORMAL_PRIO 100

/* TURN divided by the untagged share. */
const volatile s64 turn_interval = 20 * TURN;

/* Brings the CPU's credit up to now. It has been running jobs, or else has not. */
static inline void update_credit(struct cpu_state *cpu, bool ran_jobs, s64 now)
{
	s64 elapsed = least(now - cpu->credited, MAX_CREDIT + MAX_DEBT);

	cpu->credited = now;
	if (ran_jobs)
		cpu->credit = most(cpu->credit - elapsed, -MAX_DEBT);
	else if (cpu->turn_ends < now - elapsed)
		cpu->credit =
			least(cpu->credit + (u64)elapsed * (turn_interval - TURN) / TURN, MAX_CREDIT);
}

/* Whether a CPU that runs a job owes untagged work a turn. */
static inline bool owes_turn(const struct cpu_state *cpu, const struct job *job, s64 now)
{
	bool can_spare = laxity(job, now) > TURN + margin || job->standing == STANDING_LOST;

	return now >= cpu->next_turn && cpu->credit <= (can_spare ? 0 : -MAX_DEBT);
}

static inline void begin_turn(struct cpu_state *cpu, s64 now)
{
	/* The user engine needs a moment to send the work. */
	cpu->turn_ends = now + TURN + (user_engine ? RETRY : 0);
	cpu->next_turn = most(cpu->next_turn, now - TURN_CATCH_UP) + turn_interval;
	cpu->turns++;
}

/* The CPU has found no untagged work for the rest of its turn. */
static inline void end_turn_early(struct cpu_state *cpu)
{
	s64 now = bpf_ktime_get_ns();

	if (cpu->turn_ends > now) {
		cpu->turn_ends = now;
		look_again(cpu, now);
	}
}

/* The CPU switches to `next`. Returns whether its domain must be settled. */
static __always_inline bool note_class(struct cpu_state *cpu, struct task_struct *next)
{
	bool higher = next->prio < FIRST_NORMAL_PRIO;
	s64 now, grace;

	if (!higher && cpu->withhold_at == NEVER)
		return false;
	now = bpf_ktime_get_ns();
	if (!higher) {
		/* Untagged work did not have that time, so it earns no credit. */
		cpu->credited = now;
		cpu->withhold_at = NEVER;
		__sync_fetch_and_add(&cpu->idle, 0); /* Orders the write before the read. */
		return !(domain_at(cpu->domain)->usable & seat_bit(cpu->seat));
	}
	/* The deciding thread is part of what scheduling costs. The agent's others have priority 1. */
	if (next->tgid == agent_pid && next->rt_priority > 1)
		return false;
	if (cpu->withhold_at == NEVER)
		update_credit(cpu, false, now);
	grace = next->flags & PF_KTHREAD ? KTHREAD_GRACE : 0;
	cpu->withhold_at = least(cpu->withhold_at, now + grace);
	return true;
}
