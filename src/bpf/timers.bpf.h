/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Setting timers; alarms.bpf.h has what they do.
 *
 * Each CPU has one pinned timer, which only that CPU sets, and only ever earlier. Cancelling is not
 * allowed under a run-queue lock, so a stale timer fires and looks again.
 *
 * PREEMPT_RT has no BPF timers. There every CPU uses CPU 0's `timer_at`, which is polled from a
 * periodic hard interrupt. A thread would not do: waking one from BPF takes a kernel thread that
 * itself preempts the job, and that a SCHED_FIFO thread on its CPU can starve.
 */
#pragma once

#include "events.bpf.h"

/* How long a CPU may run something else before it is kicked again for its linked job. */
#define RETRY (100 * USEC)

const volatile bool polled_timers;

struct timer_cell {
	struct bpf_timer timer;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_CPUS);
	__type(key, u32);
	__type(value, struct timer_cell);
} timers SEC(".maps");

static inline u32 this_timer(void)
{
	return polled_timers ? 0 : bpf_get_smp_processor_id();
}

/* Makes this CPU's timer fire no later than `time`. */
ALONE int arm(s64 time)
{
	u32 id = this_timer();
	s64 *timer_at = &cpu_at(id)->timer_at;
	struct timer_cell *timer;
	s64 set;

	do {
		set = READ_ONCE(*timer_at);
		if (set <= time)
			return 0;
	} while (__sync_val_compare_and_swap(timer_at, set, time) != set && can_loop);

	if (polled_timers)
		return 0;
	timer = bpf_map_lookup_elem(&timers, &id);
	if (!timer)
		return 0;
	/* The last start wins, and an interrupt may have asked for an earlier time meanwhile. */
	do {
		set = time;
		bpf_timer_start(&timer->timer, set, BPF_F_TIMER_ABS | BPF_F_TIMER_CPU_PIN);
		time = READ_ONCE(*timer_at);
	} while (time < set && can_loop);
	return 0;
}

/* Has the CPU checked at `time`: its domain is settled, and it is kicked if it runs the wrong thing. */
static inline void look_again(struct cpu_state *cpu, s64 time)
{
	cpu->retry_at = least(cpu->retry_at, time);
	arm(time);
}
