/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * When one untagged thread takes a CPU from another, and does not wait for the end of its slice.
 *
 * Each is taken to run a little longer, and the one whose virtual time would then be lower goes first.
 * So a thread that has slept beats one that has not, and any beats one of far less weight.
 */
#pragma once

#include "yield.bpf.h"

/* That little. A thread must also win by as much, so that equals do not trade a CPU at each wake-up. */
#define GRAIN MSEC
/* A thread runs this long before one of like weight may preempt it, so that messages come in batches.
 */
#define LEAST_RUN (GRAIN * 2 / 5)
/* From about nice 13 or SCHED_IDLE. Any thread that waits may take such work's CPU. */
#define BACKGROUND_COST (16 * UNIT_COST)

/* A thread that waits for a CPU. */
struct claim {
	u64 vtime;
	u64 cost;
	s64 now;
	u32 woke; /* and is_eager() */
};

/* The CPU's untagged work begins a slice. */
static __always_inline void begin_slice(struct cpu_state *cpu, u64 vtime, u64 cost, s64 now)
{
	struct domain *domain = domain_at(cpu->domain);
	u64 bit = seat_bit(cpu->seat);

	cpu->slice = (struct slice){ vtime, cost, now };
	if (!(domain->background & bit) == (cost > BACKGROUND_COST))
		ordered(xor, &domain->background, bit);
}

static __always_inline void end_slice(struct cpu_state *cpu)
{
	cpu->slice.cost = 0;
}

/* By how much virtual time the claim beats what the CPU runs. Not positive if it does not. */
__noinline s64 lead_over(const struct claim *claim __arg_nonnull, u32 cpu_id)
{
	const struct cpu_state *cpu = cpu_at(cpu_id);
	u64 cost = cpu->slice.cost, theirs, ours;

	if (!cost || (claim->now - cpu->slice.began < LEAST_RUN && cost <= 4 * claim->cost) ||
	    link_of(cpu) || cpu->host)
		return 0;
	theirs = cpu->slice.vtime +
		 at_cost(min(max(claim->now - cpu->slice.began, 0), SLICE) + GRAIN, cost);
	ours = claim->vtime + at_cost(claim->woke ? GRAIN : 2 * SLICE, claim->cost);
	return theirs - ours - at_cost(GRAIN, min(min(cost, claim->cost), UNIT_COST));
}

static __always_inline bool is_eager(const struct task_struct *p)
{
	return p->policy != POLICY_BATCH && p->policy != POLICY_IDLE;
}

/* Whether a waking thread runs at once on its own CPU. Behind the clock, it is ahead of the queue. */
static __always_inline bool takes_own_cpu(const struct task_struct *p, const struct claim *claim,
					  u32 cpu_id)
{
	struct cpu_state *cpu = cpu_at(cpu_id);

	if (!claim->woke || (s64)(claim->vtime - clock_for(p, cpu)) > 0 ||
	    lead_over(claim, cpu_id) <= 0)
		return false;
	end_slice(cpu);
	return true;
}

/* The thread has been queued. The CPU of its domain that it beats by the most chooses again. */
__noinline int contest_cpus(struct task_struct *p __arg_trusted,
			    const struct claim *claim __arg_nonnull, u32 id)
{
	const struct domain *domain = domain_at(id);
	s64 most = zero;
	u32 loser = zero;

	for_each_of(rest, claim->woke ? domain->online : domain->background) {
		u32 cpu = cpu_in(domain, lowest_seat(rest));
		s64 lead = lead_over(claim, cpu);

		if (lead > most && bpf_cpumask_test_cpu(cpu, p->cpus_ptr)) {
			most = lead;
			loser = cpu;
		}
	}
	if (most) {
		end_slice(cpu_at(loser));
		break_ring(cpu_at(loser));
		kick(loser);
	}
	return 0;
}
