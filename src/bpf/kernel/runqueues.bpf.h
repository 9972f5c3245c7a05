/* SPDX-License-Identifier: GPL-2.0-only */
/* What the kernel's own run queues say: who has waited longest, and whether a thread may be moved. */
#pragma once

#include "versions.bpf.h"

#define RQCF_REQ_SKIP 1

/* As find_timer_bases(). The function that gives a CPU's run queue is deprecated, and then gone. */
SEC("tp_btf/sched_update_nr_running_tp")
int BPF_PROG(find_run_queues, struct rq *rq)
{
	for_each_below(id, nr_cpus)
		cpu_at(id)->run_queue = address_of(rq) - landmark_on(rq->cpu) + landmark_on(id);
	return 0;
}

static __always_inline const struct rq *run_queue_of(u32 cpu)
{
	return bpf_core_cast((void *)cpu_at(cpu)->run_queue, struct rq);
}

/*
 * The time as of the CPU's last event, whose lock is held. It costs far less than clock_now(), and may
 * not be compared with that. Untagged work goes by it.
 */
static __always_inline s64 clock_on(u32 cpu)
{
	return run_queue_of(cpu)->clock;
}

/*
 * This CPU is leaving idle. If it fetched its thread in ops.dispatch, 7.3 has asked its next switch not
 * to read the clock, and would credit the thread's time since its last tick to the one after it. A
 * reschedule now, which keeps the thread, uses that request up.
 */
static __always_inline void keep_cpu_clocks_true(u32 cpu)
{
	if (kernel_can_kick() && bpf_core_field_exists(struct rq, clock_update_flags) &&
	    run_queue_of(cpu)->clock_update_flags & RQCF_REQ_SKIP)
		kick_cpu(cpu, 0);
}

/*
 * The threads that wait on a CPU, in whichever DSQ, are in the list that the watchdog reads. It is in
 * order of age, save that a change of a thread's attributes or CPU puts it last.
 */
static __always_inline u64 waiting_list(u32 cpu)
{
	return cpu_at(cpu)->run_queue + bpf_core_field_offset(struct rq, scx.runnable_list);
}

static __always_inline u64 next_entry(u64 entry)
{
	return (u64)BPF_CORE_READ((struct list_head *)entry, next);
}

static __always_inline const struct task_struct *waiter_at(u64 entry)
{
	entry -= bpf_core_field_offset(struct task_struct, scx.runnable_node);
	return bpf_core_cast((void *)entry, struct task_struct);
}

#define for_each_waiter(entry, cpu)                                                             \
	for (u64 entry = next_entry(waiting_list(cpu)); entry != waiting_list(cpu) && can_loop; \
	     entry = next_entry(entry))

enum scx_rq_flags___older { SCX_RQ_IN_BALANCE___older };

/*
 * Whether ops.dispatch may move a thread by name. Under core scheduling an SMT sibling can clear this
 * flag while an earlier move has let go of the lock. Older kernels then take the lock that they hold.
 */
static __always_inline bool may_move_threads(void)
{
	return !bpf_core_enum_value_exists(enum scx_rq_flags___older, SCX_RQ_IN_BALANCE___older) ||
	       run_queue_of(this_cpu())->scx.flags &
		       bpf_core_enum_value(enum scx_rq_flags___older, SCX_RQ_IN_BALANCE___older);
}
