/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Untagged threads that hand work to each other by sched_yield.
 *
 * Through the domain's queue each hand-off would take a shared lock and move a thread between CPUs. So
 * a CPU gathers the yielders at the head of that queue into a *ring* in its local DSQ, where they take
 * turns with no dispatch. The ring breaks up as soon as anything else wants the CPU.
 */
#pragma once

#include "fair.bpf.h"

/* What a yield costs, so that a thread which only yields soon lets any other run. */
#define YIELD_COST (SLICE / 8)
/* A yielder gives way to another that is up to this far ahead of it. */
#define YIELD_REACH (2 * SLICE)
/* How often a ring looks for anything else that wants its CPU, or for an idle CPU. */
#define RING_LOOK (RETRY / 2)
/* How long one lasts if nothing else is waiting. It then forms anew, which evens out the CPUs. */
#define LONGEST_RING (32 * SLICE)
/* A job has to wait for each thread in a ring to be kicked off, so while there are tags it has two. */
#define LARGEST_RING 16

/* Charges for a yield, and returns the virtual time up to which the thread gives way to `head`. */
static __always_inline u64 charge_yield(struct task_struct *p, const struct head *head, u64 cost)
{
	scx_bpf_task_set_dsq_vtime(p, p->scx.dsq_vtime + at_cost(YIELD_COST, cost));
	return p->scx.dsq_vtime + at_cost(head->has_yielded * YIELD_REACH, cost);
}

/* How many of a domain's CPUs have no ring, and so may yet take some of its yielders. */
__noinline u32 count_ringless(u32 id, s64 now)
{
	const struct domain *domain = domain_at(id);
	u32 count = zero;

	for_each_of(rest, domain->online & ~domain->background)
		count += cpu_at(cpu_in(domain, lowest_seat(rest)))->ring.ends <= now;
	return count;
}

/* The CPU has taken one yielder in place of another, which gives way to all before `reach`. */
__noinline int gather_ring(u32 cpu_id, u32 domain, u64 reach)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	u32 waiting = scx_bpf_dsq_nr_queued(untagged_dsq(domain));
	u32 part = nr_tags || !waiting ? 0 : waiting / (count_ringless(domain, clock_on(cpu_id)) ?: 1);
	struct head head = { .domain = domain };
	bool is_wanted = false, is_alone;
	s32 others;

	for (u32 taken = zero; can_loop; taken++) {
		is_wanted = peek(&head, cpu_id) && (s64)(head.vtime - reach) <= 0;
		if (!is_wanted || !head.has_yielded || taken >= min(part, LARGEST_RING - 2) ||
		    !scx_bpf_dsq_move_to_local(untagged_dsq(domain), 0))
			break;
	}
	others = scx_bpf_dsq_nr_queued(untagged_dsq(cpu->domain));
	is_alone = (!others || head.has_yielded) && nr_domains == 1 && !caps_bind;
	cpu->ring.ends = clock_on(cpu_id) + (is_alone ? LONGEST_RING : SLICE);
	cpu->ring.looked = NEVER;
	cpu->ring.cost = cpu->slice.cost;
	cpu->ring.passed_over = is_wanted ? 0 : others;
	return 0;
}

static __always_inline void break_ring(struct cpu_state *cpu)
{
	cpu->ring.ends = 0;
}

/* Whether the thread that has just yielded the CPU waits for it in the ring. */
static __always_inline bool stays_in_ring(const struct task_struct *p, struct cpu_state *cpu)
{
	s64 now = cpu->slice.began;

	if (now >= cpu->ring.ends || link_of(cpu) || cpu->withhold_at != NEVER)
		return false;
	/* A new ring has one turn, in which other CPUs may gather the yielders that it left. */
	cpu->ring.looked = min(cpu->ring.looked, now);
	if (now - cpu->ring.looked < RING_LOOK)
		return true;
	cpu->ring.looked = now;
	advance_clocks(cpu, p->scx.dsq_vtime);
	if (scx_bpf_dsq_nr_queued(untagged_dsq(cpu->domain)) <= cpu->ring.passed_over &&
	    !(p->nr_cpus_allowed > 1 && wake_cpu_for(p)))
		return true;
	break_ring(cpu);
	return false;
}

/* A thread begins to run. Returns whether that is only a ring's next turn, with no job or cap about. */
static __always_inline bool turns_ring(const struct task_struct *p, u32 cpu_id)
{
	struct cpu_state *cpu = cpu_at(cpu_id);

	if (!cpu->yielder || clock_on(cpu_id) >= cpu->ring.ends || nr_tags || caps_bind ||
	    cpu->timer_failed)
		return false;
	cpu->current = p->pid;
	cpu->slice = (struct slice){ p->scx.dsq_vtime, cpu->ring.cost, clock_on(cpu_id) };
	return true;
}
