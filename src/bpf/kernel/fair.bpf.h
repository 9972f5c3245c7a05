/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Fair shares for untagged work. A thread's virtual time is its CPU time at the `cost` that its nice
 * level and cgroups give it, and the lowest goes first. The clock is that of the latest choice on
 * any CPU. It is one for the whole machine, so that threads of different domains can be compared.
 *
 * Threads that are confined to some CPUs may fall ever further behind that clock, by no fault of
 * their own. Holding each near it would erase their differences. So they go by their CPU's clock, and
 * a floor lifts them all at once now and then, which bounds their credit.
 */
#pragma once

#include "cgroups.bpf.h"

/*
 * How far from the clock a thread may be: behind it after a sleep, behind it at any time, and ahead. A
 * slice ends at a tick, which may be 10 ms away.
 */
#define WAKE_LEAD SLICE
#define MAX_LEAD (4 * SLICE)
#define MAX_OWED (10 * SLICE)
/* So that no product overflows. */
#define LONGEST_RUN (1000 * MSEC)
/* Each rise gives every thread that it lifts one slice, whatever its weight. */
#define FLOORS_A_SEC 2

u32 nr_online;

struct fair_clock {
	u64 now;
	u64 floor;
	u64 next_floor;
	u64 floor_raised; /* in jiffies */
} __attribute__((aligned(64))) fair_clock;

static inline u64 later(u64 a, u64 b)
{
	return (s64)(a - b) > 0 ? a : b;
}

static inline u64 at_cost(u64 time, u64 cost)
{
	return time * cost / UNIT_COST;
}

static __always_inline bool is_confined(const struct task_struct *p)
{
	return p->nr_cpus_allowed < nr_online;
}

static __always_inline u64 clock_for(const struct task_struct *p, const struct cpu_state *cpu)
{
	return is_confined(p) && cpu->vtime ? later(cpu->vtime, fair_clock.floor) : fair_clock.now;
}

/* The thread's virtual time, with no more credit or debt than it may have. */
static __always_inline u64 within_bounds(const struct task_struct *p, const struct cpu_state *cpu,
					 u64 cost, bool woke)
{
	u64 clock = clock_for(p, cpu);
	s64 lag = min(p->scx.dsq_vtime - clock, at_cost(MAX_OWED, cost));

	if (woke)
		lag = max(lag, -at_cost(WAKE_LEAD, min(cost, UNIT_COST)));
	else if (!is_confined(p))
		/* Another domain is slower to notice, and the credit must last until it does. */
		lag = max(lag, nr_domains > 1 ? -MAX_OWED : -MAX_LEAD);
	return later(clock + lag, fair_clock.floor);
}

/*
 * Charges a thread for its time as untagged work, and weighs it. If it was not `contended`, a low
 * weight must not race the clock ahead.
 */
static __always_inline void charge_vtime(struct weighing *weighing, struct task_struct *p,
					 struct cpu_state *cpu, bool contended)
{
	u64 ran = min(max(p->se.sum_exec_runtime - cpu->cpu_time, 0), LONGEST_RUN), vtime;
	const struct job *job = job_at(cpu->running);

	cpu->cpu_time = p->se.sum_exec_runtime;
	cpu->busy += ran;
	weigh(weighing, p, ran);
	/*
	 * A thread that reclaims leaves one that shares its CPU just the untagged share. The debt that
	 * it ran up before it asked, as in starting, is bounded at that lower cost too.
	 */
	if ((job->state == JOB_THROTTLED || job->state == JOB_LINKED) &&
	    job->wishes.flags & WISH_RECLAIM)
		weighing->cost = weighing->cost * TURN / (u64)(turn_interval - TURN);
	vtime = within_bounds(p, cpu, weighing->cost, false);
	scx_bpf_task_set_dsq_vtime(
		p, vtime + at_cost(ran, contended ? weighing->cost : min(weighing->cost, UNIT_COST)));
}

/* The CPU runs a thread that nobody who could use it was ahead of. */
static __always_inline void advance_clocks(struct cpu_state *cpu, u64 vtime)
{
	u64 jiffies = bpf_jiffies64();

	cpu->vtime = vtime;
	if ((s64)(vtime - fair_clock.now) > 0)
		fair_clock.now = vtime;
	if (jiffies - fair_clock.floor_raised < CONFIG_HZ / FLOORS_A_SEC)
		return;
	fair_clock.floor_raised = jiffies;
	fair_clock.floor = fair_clock.next_floor;
	fair_clock.next_floor = fair_clock.now;
}
