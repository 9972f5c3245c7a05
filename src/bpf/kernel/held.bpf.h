/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Finding a CPU of which the higher classes leave too little, for src/agent/rescue.rs. The
 * `held_` programs are loaded only where the kernel keeps no time for our threads.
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

SEC("?syscall")
int held_too_long(u32 *id)
{
	return time_owed(*id);
}

/*
 * PREEMPT_RT runs a CPU's timers, the watchdog's among them, in a real-time thread for which no kernel
 * keeps time. Once that has not slept for LONGEST_HELD, it is owed the CPU until it does.
 */
SEC("syscall")
int timers_wait_too_long(s32 *tid)
{
	struct task_struct *p = bpf_task_from_pid(*tid);
	s64 now = clock_now();
	struct hold *hold;

	if (!p)
		return 0;
	hold = &cpu_at(scx_bpf_task_cpu(p))->hold;
	if (p->__state || p->nvcsw != hold->timer_sleeps)
		hold->timers_slept = now;
	hold->timer_sleeps = p->nvcsw;
	bpf_task_release(p);
	return now - hold->timers_slept >= LONGEST_HELD ? MSEC : 0;
}
