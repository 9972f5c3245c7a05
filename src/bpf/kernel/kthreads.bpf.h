/* SPDX-License-Identifier: GPL-2.0-only */
/* Kernel threads: which of them interrupt a job, whose, and how often. */
#pragma once

#include "dsqs.bpf.h"
#include "tasks.bpf.h"

#define LONG_NAP (40 * MSEC)
#define MAX_HOUSEKEEPERS 64
#define MAX_CUT_OFF 8

/* By the low bits of their ids: kernel threads whose last wake-up was only to keep house. */
s32 housekeepers[MAX_HOUSEKEEPERS];
/* By CPU, and newest first: the kernel threads that its `cut_off` counts. Its run-queue lock guards it.
 */
s32 cut_off_kthreads[MAX_CPUS][MAX_CUT_OFF];

static inline bool is_housekeeper(s32 tid)
{
	return housekeepers[within(tid, MAX_HOUSEKEEPERS)] == tid;
}

static __always_inline bool is_per_cpu_kthread(const struct task_struct *p)
{
	return p->flags & PF_KTHREAD && p->nr_cpus_allowed == 1;
}

SEC("tp_btf/timer_expire_entry")
int BPF_PROG(timeout_begins)
{
	cpu_at(this_cpu())->in_timeout = true;
	return 0;
}

SEC("tp_btf/timer_expire_exit")
int BPF_PROG(timeout_ends)
{
	cpu_at(this_cpu())->in_timeout = false;
	return 0;
}

/*
 * This CPU is about to wake a kernel thread. One whose long nap has timed out only keeps house, as
 * those do that compact or sample memory. Nobody is waiting for it, so it can wait for a gap. A
 * workqueue's worker cannot: until it has run, its pool wakes no other for anyone's work.
 */
static __always_inline void note_kthread_waking(const struct task_struct *p)
{
	bool napped = cpu_at(this_cpu())->in_timeout && is_older(p->scx.runnable_at, LONG_NAP);

	if (napped && !(p->flags & PF_WQ_WORKER))
		housekeepers[within(p->pid, MAX_HOUSEKEEPERS)] = p->pid;
	else if (is_housekeeper(p->pid))
		housekeepers[within(p->pid, MAX_HOUSEKEEPERS)] = 0;
}

/* Whether a kernel thread that any CPU may run has only a job to take its time from. */
static __always_inline bool needs_interruption(const struct task_struct *p, const struct cpu_state *cpu)
{
	return link_of(cpu) && is_full(domain_at(cpu->domain)) && !is_housekeeper(p->pid);
}

/*
 * Whether a waking thread runs at once, though only for a moment if the CPU has a job. Per-CPU kernel
 * threads do, as they run softirqs and the like. Other kernel threads do when jobs have every CPU,
 * up to a share of the time as large as untagged work's.
 */
static __always_inline bool is_urgent(const struct task_struct *p, const struct cpu_state *cpu)
{
	if (!(p->flags & PF_KTHREAD) || is_per_cpu_kthread(p))
		return p->flags & PF_KTHREAD;
	return needs_interruption(p, cpu) && cpu->next_kthread <= clock_now();
}

/* Where a kernel thread that was last on `cpu_id` does least harm. */
static __always_inline u32 cpu_to_interrupt(const struct task_struct *p, u32 cpu_id)
{
	u32 id = cpu_at(cpu_id)->domain, slot;
	const struct domain *domain = domain_at(id);

	if (!is_full(domain) || is_housekeeper(p->pid))
		return cpu_id;
	slot = victim(domain, seats_in(id, &p->cpus_mask) & domain->occupied, BY_LAXITY, clock_now());
	return slot ? cpu_in(domain, job_at(slot)->seat) : cpu_id;
}

static inline void charge_interruption(struct cpu_state *cpu, u64 length)
{
	cpu->next_kthread =
		max(cpu->next_kthread, clock_now() - TURN_CATCH_UP) + length * turn_interval / TURN;
}

static __always_inline void charge_kthread(const struct task_struct *p, struct cpu_state *cpu)
{
	if (p->flags & PF_KTHREAD && !is_per_cpu_kthread(p) && link_of(cpu))
		charge_interruption(cpu, p->se.sum_exec_runtime - cpu->cpu_time);
}

/*
 * A kernel thread is queued as untagged work: its moment is over, or it had none. Or a higher class has
 * `evicted` it, as PREEMPT_RT's own threads often do, and that should not cost it a whole tick.
 */
static __always_inline void note_cut_off(u32 cpu_id, s32 tid, bool evicted)
{
	s32 *tids = cut_off_kthreads[within(cpu_id, MAX_CPUS)];

#pragma unroll
	for (int index = MAX_CUT_OFF - 1; index > 0; index--)
		tids[index] = tids[index - 1];
	tids[0] = tid;
	cpu_at(cpu_id)->cut_off = min(cpu_at(cpu_id)->cut_off + 1, MAX_CUT_OFF);
	cpu_at(cpu_id)->owes_moment |= evicted;
}

/*
 * Such a thread may hold up a job's device, or the whole machine. So after each tick or eviction the
 * one that has waited longest gets a further moment, from the same share. Returns whether this is one.
 */
__noinline bool resume_kthread(u32 cpu_id)
{
	const s32 *tids = cut_off_kthreads[within(cpu_id, MAX_CPUS)];
	struct cpu_state *cpu = cpu_at(cpu_id);
	s64 now = clock_now();

	while (cpu->cut_off > 0 && cpu->next_kthread <= now && can_loop) {
		s32 tid = tids[within(--cpu->cut_off, MAX_CUT_OFF)];

		if (!is_housekeeper(tid) && pull(tid, cpu_id, SLICE)) {
			cpu->next_kthread = now + (u64)kthread_moment() * turn_interval / TURN;
			return true;
		}
	}
	return false;
}
