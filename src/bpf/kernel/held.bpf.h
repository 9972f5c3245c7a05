/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Finding a CPU of which the higher classes leave too little, for src/agent/rescue.rs. The tick is
 * watched only on kernels that keep no time for sched_ext.
 */
#pragma once

#include "tasks.bpf.h"

/* The agent may be unable to pause a holder, and must not then be woken for it at each tick. */
#define BELL_INTERVAL (100 * MSEC)
#define SECOND (1000 * MSEC)

/* Wakes the agent's rescuing thread with a CPU. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} bells SEC(".maps");

/*
 * How much of the CPU our threads must be given now. They are due the rest of a second once they have
 * wanted it for LONGEST_HELD, less what they had in the gaps.
 */
static __always_inline s64 time_owed(u32 id)
{
	struct hold *hold = &cpu_at(id)->hold;
	s64 now = clock_now();
	s64 free = (cpu_at(id)->withhold_at == NEVER ? now : hold->began) - hold->total;
	s64 owed = SECOND - LONGEST_HELD - (free - hold->free_when_wanted);

	if (owed <= 0 || !run_queue_of(id)->scx.nr_running) {
		hold->wanted = now;
		hold->free_when_wanted = free;
	}
	return now - hold->wanted >= LONGEST_HELD ? owed : 0;
}

/* ops.tick does not come on such a CPU, but the tick's timer does. */
SEC("?tp_btf/hrtimer_expire_exit")
int BPF_PROG(held_tick)
{
	u32 id = this_cpu();
	struct hold *hold = &cpu_at(id)->hold;
	struct task_struct *p = bpf_get_current_task_btf();

	/* No switch has shown a holder that has run since before the load. */
	if (!hold->began && p->prio < FIRST_NORMAL_PRIO && p->tgid != agent_pid)
		hold_begins(cpu_at(id), p);
	if (cpu_at(id)->withhold_at == NEVER || !time_owed(id) ||
	    (hold->holder == hold->rang_for && !is_older(hold->rang, BELL_INTERVAL)))
		return 0;
	hold->rang = bpf_jiffies64();
	hold->rang_for = hold->holder;
	bpf_ringbuf_output(&bells, &id, sizeof(id), 0);
	return 0;
}

/*
 * PREEMPT_RT runs a CPU's timers, the watchdog's among them, in a thread of the lowest real-time
 * priority. So once threads of that class have waited for LONGEST_HELD, they all get through.
 */
static __always_inline bool starves_timers(u32 id)
{
	struct hold *hold = &cpu_at(id)->hold;
	u32 runnable = run_queue_of(id)->rt.rt_nr_running;

	hold->crowded = !runnable ? 0 : hold->crowded ?: runnable > 1 ? clock_now() : 0;
	return hold->crowded && clock_now() - hold->crowded >= LONGEST_HELD;
}

SEC("syscall")
int held_too_long(u32 *id)
{
	s64 owed = bpf_core_field_exists(struct rq, ext_server) ? 0 : time_owed(*id);

	return polled_timers && starves_timers(*id) ? max(owed, MSEC) : owed;
}
