/* SPDX-License-Identifier: GPL-2.0-only */
/* The kernel engine's DSQs, of which each domain has one of each kind, and moving threads between them.
 */
#pragma once

#include "runqueues.bpf.h"

#define SLICE (3 * MSEC)
/* Marks a thread that is queued because it yielded. */
#define YIELDER_SLICE (SLICE - 1)
#define ANY_CPU (-1)

enum dsq_kind {
	DSQ_UNTAGGED, /* in order of virtual time: see fair.bpf.h */
	DSQ_CAPPED, /* untagged work whose cgroup has used up its cpu.max, in order of release */
	DSQ_WAITING, /* jobs, until a CPU pulls them */
	DSQ_PARKED,
	DSQ_KINDS,
};

static inline u64 dsq_of(u32 domain, enum dsq_kind kind)
{
	return DSQ_KINDS * domain + kind;
}

static inline u64 untagged_dsq(u32 domain)
{
	return dsq_of(domain, DSQ_UNTAGGED);
}

static inline u32 nr_dsqs(void)
{
	return DSQ_KINDS * nr_domains;
}

static inline bool is_untagged_dsq(u64 dsq)
{
	return dsq < nr_dsqs() && dsq % DSQ_KINDS == DSQ_UNTAGGED;
}

/* Whether only the policy takes threads from it. */
static inline bool is_held_dsq(u64 dsq)
{
	return dsq < nr_dsqs() && dsq % DSQ_KINDS >= DSQ_WAITING;
}

/* The first thread in a domain's queue that a CPU may run. */
struct head {
	u64 vtime;
	u32 domain;
	u32 cpu; /* its last */
	bool has_yielded;
	bool is_kthread;
};

/* Fills in `head`, given its domain. Returns whether there is one. */
__noinline bool peek(struct head *head __arg_nonnull, u32 cpu)
{
	u64 dsq = untagged_dsq(head->domain);
	struct task_struct *p;

	if (scx_bpf_dsq_nr_queued(dsq) <= 0)
		return false;
	bpf_for_each(scx_dsq, p, dsq, 0) {
		if (bpf_cpumask_test_cpu(cpu, p->cpus_ptr)) {
			head->vtime = p->scx.dsq_vtime;
			head->cpu = scx_bpf_task_cpu(p);
			head->is_kthread = p->flags & PF_KTHREAD;
			head->has_yielded = p->scx.slice == YIELDER_SLICE;
			return true;
		}
	}
	return false;
}

/* Moves a queued thread to `dsq`, if it may use `cpu`, which takes from that. */
static __always_inline bool move_thread(s32 tid, s32 cpu, u64 dsq, u64 slice)
{
	struct task_struct *p = bpf_task_from_pid(tid);
	struct bpf_iter_scx_dsq source;
	bool moved = false;

	if (!p)
		return false;
	/* The move fails if the thread was queued again after this, as on a change of affinity. */
	if (!bpf_iter_scx_dsq_new(&source, dsq_holding(p), 0) &&
	    (cpu == ANY_CPU || bpf_cpumask_test_cpu(cpu, p->cpus_ptr))) {
		scx_bpf_dsq_move_set_slice(&source, slice);
		moved = dsq == SCX_DSQ_LOCAL ? scx_bpf_dsq_move(&source, p, dsq, 0) :
					       scx_bpf_dsq_move_vtime(&source, p, dsq, 0);
	} else if (dsq_holding(p) == SCX_DSQ_LOCAL) {
		/* It is out of reach, and could wait there for a whole slice or job. */
		kick(scx_bpf_task_cpu(p));
	}
	bpf_iter_scx_dsq_destroy(&source);
	bpf_task_release(p);
	return moved;
}

/* From a syscall program: moves a queued thread into a DSQ that is ordered by virtual time. */
static __always_inline bool requeue_thread(s32 tid, s32 cpu, u32 dsq, u64 slice)
{
	bool moved;

	bpf_rcu_read_lock();
	moved = move_thread(tid, cpu, dsq, slice);
	bpf_rcu_read_unlock();
	return moved;
}

/* Makes a queued thread the next to run on `cpu`, which is dispatching. */
__noinline int pull(s32 tid, u32 cpu, u64 slice)
{
	return may_move_threads() && move_thread(tid, within(cpu, MAX_CPUS), SCX_DSQ_LOCAL, slice);
}

/* A thread has joined untagged work, and an idle CPU may take it. Returns whether one will. */
static __always_inline bool wake_cpu_for(const struct task_struct *p)
{
	s32 idle = scx_bpf_pick_idle_cpu(p->cpus_ptr, 0);

	if (idle >= 0)
		kick_cpu(idle, SCX_KICK_IDLE);
	return idle >= 0;
}

static __always_inline void wake_all_idle_cpus(void)
{
	for_each_below(cpu, nr_cpus)
		kick_cpu(cpu, SCX_KICK_IDLE);
}

/* A caller stays behind the receiver of its call, unless a higher class keeps the CPU from both. */
static __always_inline bool must_stay(const struct cpu_state *cpu, s32 tid)
{
	return cpu->host && (tid == cpu->host || tid == cpu->guest) && cpu->withhold_at > clock_now();
}
