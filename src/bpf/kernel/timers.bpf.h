/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The core's timers on a kernel: one pinned BPF timer for each CPU.
 *
 * PREEMPT_RT has no BPF timers. There every CPU uses CPU 0's `timer_at`, which is polled from a
 * periodic hard interrupt. A thread would not do: waking one from BPF takes a kernel thread that
 * itself preempts the job, and that a SCHED_FIFO thread on its CPU can starve. While nothing is tagged
 * or capped there is no such interrupt, and the agent sleeps until `timer_at` instead.
 */
#pragma once

#include "platform.bpf.h"

SETTING bool polled_timers;

struct timer_cell {
	struct bpf_timer timer;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_CPUS);
	__type(key, u32);
	__type(value, struct timer_cell);
} timers SEC(".maps");

static __always_inline u32 this_timer(void)
{
	return polled_timers ? 0 : this_cpu();
}

static __always_inline bool start_timer(u32 id, s64 time)
{
	struct timer_cell *cell;

	if (polled_timers) {
		if (!nr_tags)
			send_alert(ALERT_TABLES, 0);
		return true;
	}
	cell = bpf_map_lookup_elem(&timers, &id);
	return cell && !bpf_timer_start(&cell->timer, time, BPF_F_TIMER_ABS | BPF_F_TIMER_CPU_PIN);
}

static int timer_fired(void *map, u32 *key, struct timer_cell *timer)
{
	on_timer(*key, 1);
	return 0;
}

/* The loader runs this once, unless timers are polled. */
SEC("?syscall")
int start_timers(void *unused)
{
	for_each_below(id, nr_cpus) {
		u32 key = id;
		struct timer_cell *cell = bpf_map_lookup_elem(&timers, &key);

		if (!cell || bpf_timer_init(&cell->timer, &timers, CLOCK_MONOTONIC))
			return EINVAL;
	}
	return 0;
}

bool timers_adopted;

/*
 * Gives the timers their callback, which becomes part of the calling program. That should be one that
 * settles domains itself, so that the verifier checks the policy once for both.
 */
static __always_inline void adopt_timers(void)
{
	bool failed = false;

	if (polled_timers || timers_adopted)
		return;
	for_each_below(id, nr_cpus) {
		u32 key = id;
		struct timer_cell *cell = bpf_map_lookup_elem(&timers, &key);

		failed |= !cell || bpf_timer_set_callback(&cell->timer, timer_fired);
	}
	timers_adopted = !failed;
}

/* Any hrtimer's expiry is a chance to look. The loader keeps one going for the purpose. */
SEC("?tp_btf/hrtimer_expire_exit")
int BPF_PROG(poll_timer)
{
	if (cpu_at(0)->timer_at <= clock_now())
		on_timer(0, nr_cpus);
	return 0;
}
