/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The kernel engine's DSQs. Each domain has three. Two hold waiting and parked jobs until a CPU pulls
 * them. The third holds untagged work in order of virtual time: CPU time divided by weight.
 */
#pragma once

#include "versions.bpf.h"

#define SLICE (3 * MSEC)
/* How far behind the domain's virtual time a thread may be: after a sleep, and at any time. */
#define WAKE_LEAD SLICE
#define MAX_LEAD (100 * MSEC)
#define SEARCHES_A_SEC 4

extern const u32 CONFIG_HZ __kconfig;

static inline u64 untagged_dsq(u32 domain)
{
	return 3 * domain;
}

static inline u64 waiting_dsq(u32 domain)
{
	return 3 * domain + 1;
}

static inline u64 parked_dsq(u32 domain)
{
	return 3 * domain + 2;
}

/* Moves a queued thread to `dsq`: the local one of `cpu`, or with a negative `cpu` any other. */
static __always_inline bool move_thread(s32 tid, s32 cpu, u64 dsq, u64 slice)
{
	struct task_struct *p = bpf_task_from_pid(tid);
	struct bpf_iter_scx_dsq source;
	bool moved = false;

	if (!p)
		return false;
	/* The move fails if the thread was queued again after this, as on a change of affinity. */
	if (!bpf_iter_scx_dsq_new(&source, dsq_holding(p), 0) &&
	    (cpu < 0 || bpf_cpumask_test_cpu(cpu, p->cpus_ptr))) {
		scx_bpf_dsq_move_set_slice(&source, slice);
		moved = cpu < 0 ? scx_bpf_dsq_move_vtime(&source, p, dsq, 0) :
				  scx_bpf_dsq_move(&source, p, dsq, 0);
	}
	bpf_iter_scx_dsq_destroy(&source);
	bpf_task_release(p);
	return moved;
}

/* From a syscall program: moves a queued thread into a DSQ that is ordered by virtual time. */
static __always_inline bool requeue_thread(s32 tid, u64 dsq, u64 slice)
{
	bool moved;

	bpf_rcu_read_lock();
	moved = move_thread(tid, -1, dsq, slice);
	bpf_rcu_read_unlock();
	return moved;
}

/* Makes a queued thread the next to run on `cpu`, which is dispatching. */
__noinline int pull(s32 tid, u32 cpu, u64 slice)
{
	return move_thread(tid, within(cpu, MAX_CPUS), SCX_DSQ_LOCAL, slice);
}

static inline bool is_untagged_dsq(u64 dsq)
{
	return dsq < untagged_dsq(nr_domains) && dsq % 3 == 0;
}

/* Whether a thread is in a DSQ from which only the policy takes it. */
static __always_inline bool is_in_held_dsq(struct task_struct *p)
{
	u64 dsq = dsq_holding(p);

	return dsq < untagged_dsq(nr_domains) && !is_untagged_dsq(dsq);
}

__noinline bool is_untagged_work(s32 tid)
{
	struct task_struct *p = bpf_task_from_pid(tid);
	bool found;

	if (!p)
		return false;
	found = is_untagged_dsq(dsq_holding(p));
	bpf_task_release(p);
	return found;
}

static __always_inline void charge_vtime(struct task_struct *p, struct cpu_state *cpu)
{
	/* Anything longer was run as a job. */
	u64 ran = min(p->se.sum_exec_runtime - cpu->cpu_time, 4 * SLICE);
	const struct job *job = job_at(cpu->running);

	/* A thread that reclaims leaves one that shares its CPU just the untagged share. */
	if (job->state == JOB_THROTTLED && job->wishes.flags & WISH_RECLAIM)
		ran = ran * TURN / (u64)(turn_interval - TURN);
	cpu->cpu_time = p->se.sum_exec_runtime;
	scx_bpf_task_set_dsq_vtime(p, p->scx.dsq_vtime + ran * NORMAL_WEIGHT / p->scx.weight);
}

static __always_inline void advance_vtime(const struct task_struct *p, const struct cpu_state *cpu)
{
	struct domain *domain = domain_at(cpu->domain);
	/* A thread from another domain, or of low weight, must not drag the clock along. */
	s64 ahead = min(p->scx.dsq_vtime - domain->vtime, SLICE);

	if (ahead > 0)
		domain->vtime += ahead;
}

static __always_inline bool is_per_cpu_kthread(const struct task_struct *p)
{
	return p->flags & PF_KTHREAD && p->nr_cpus_allowed == 1;
}

/*
 * Whether a waking thread runs at once, though only for RETRY if the CPU has a job. Per-CPU kernel
 * threads do, as they run softirqs and the like. Other kernel threads do when jobs have every CPU,
 * up to a share of the time as large as untagged work's.
 */
static __always_inline bool is_urgent(const struct task_struct *p, const struct cpu_state *cpu)
{
	const struct domain *domain = domain_at(cpu->domain);

	if (!(p->flags & PF_KTHREAD) || is_per_cpu_kthread(p))
		return p->flags & PF_KTHREAD;
	return link_of(cpu) && !(domain->usable & ~domain->occupied) &&
	       cpu->next_kthread <= clock_now();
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
 * A per-CPU kernel thread that a job has cut off may hold up the whole machine. So it gets further
 * turns of RETRY, at ticks, from the same share as unbound ones. Returns whether this is one.
 */
static __always_inline bool resume_kthread(struct cpu_state *cpu, u32 cpu_id)
{
	s32 tid = cpu->cut_off;
	s64 now;

	if (!tid)
		return false;
	now = clock_now();
	if (now < cpu->next_kthread)
		return false;
	cpu->cut_off = 0;
	cpu->next_kthread = now + RETRY * turn_interval / TURN;
	return pull(tid, cpu_id, SLICE);
}

static __always_inline void enqueue_untagged(struct task_struct *p, u32 cpu_id, u64 flags)
{
	u32 id = cpu_at(cpu_id)->domain;
	u64 clock = domain_at(id)->vtime;
	s64 lag = p->scx.dsq_vtime - clock;
	s32 idle;

	if (flags & SCX_ENQ_WAKEUP && is_urgent(p, cpu_at(cpu_id))) {
		/* One that is interrupting a job would lose its moment if it were preempted in turn. */
		bool follows = link_of(cpu_at(cpu_id)) && !cpu_at(cpu_id)->running &&
			       cpu_at(cpu_id)->retry_at != NEVER;

		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE, follows ? 0 : SCX_ENQ_PREEMPT);
		return;
	}
	if (is_per_cpu_kthread(p))
		cpu_at(cpu_id)->cut_off = p->pid;
	lag = max(lag, flags & SCX_ENQ_WAKEUP ? -WAKE_LEAD : -MAX_LEAD);
	lag = min(lag, (u64)MAX_LEAD * NORMAL_WEIGHT / p->scx.weight);
	scx_bpf_dsq_insert_vtime(p, untagged_dsq(id), SLICE, clock + lag, 0);
	if (flags & SCX_ENQ_LAST && !link_of(cpu_at(cpu_id)))
		scx_bpf_kick_cpu(cpu_id, 0);
	idle = p->nr_cpus_allowed > 1 ? scx_bpf_pick_idle_cpu(p->cpus_ptr, 0) : -1;
	if (idle >= 0)
		scx_bpf_kick_cpu(idle, SCX_KICK_IDLE);
}

/* The first thread in `dsq` that may run on `cpu`. Returns its id, or 0. */
static __always_inline s32 peek(u64 dsq, u32 cpu, u64 *vtime, u64 *queued_at)
{
	struct task_struct *p;
	s32 tid = 0;

	if (scx_bpf_dsq_nr_queued(dsq) <= 0)
		return 0;
	bpf_for_each(scx_dsq, p, dsq, 0) {
		if (bpf_cpumask_test_cpu(cpu, p->cpus_ptr)) {
			tid = p->pid;
			*vtime = p->scx.dsq_vtime;
			*queued_at = p->scx.runnable_at;
			break;
		}
	}
	return tid;
}

static inline bool is_starving(u64 queued_at)
{
	return (s64)(bpf_jiffies64() - queued_at) > (s64)STARVING * CONFIG_HZ / (1000 * MSEC);
}

/* The job that has waited longest for a CPU, if that is too long. */
static __always_inline s32 starving_job(u32 domain, u32 cpu)
{
	u64 vtime, queued_at = 0;
	s32 tid = nr_tags ? peek(waiting_dsq(domain), cpu, &vtime, &queued_at) : 0;

	return tid && is_starving(queued_at) ? tid : 0;
}

/*
 * The same for untagged work, where a low weight among high ones can wait for longer than the
 * watchdog allows. That DSQ is not in order of age, so it is searched only now and then.
 */
__noinline s32 starving_untagged(u32 cpu_id)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	struct task_struct *p;

	if (bpf_jiffies64() - cpu->searched < CONFIG_HZ / SEARCHES_A_SEC)
		return 0;
	bpf_for_each(scx_dsq, p, untagged_dsq(cpu->domain), 0) {
		if (is_starving(p->scx.runnable_at) && bpf_cpumask_test_cpu(cpu_id, p->cpus_ptr))
			return p->pid;
	}
	cpu->searched = bpf_jiffies64();
	return 0;
}

static __always_inline bool untagged_work_waits(u32 cpu_id)
{
	u32 id = cpu_at(cpu_id)->domain;
	u64 vtime, queued_at;

	return scx_bpf_dsq_nr_queued(SCX_DSQ_LOCAL_ON | cpu_id) > 0 ||
	       peek(untagged_dsq(id), cpu_id, &vtime, &queued_at) || starving_job(id, cpu_id);
}

/*
 * The holders of locks that jobs wait for go first, for when a job has nothing left to lend or no CPU
 * in common with them. `prev` is the thread that could run on, or 0.
 */
__noinline s32 dispatch_lock_holder(u32 cpu_id, s32 prev)
{
	for_each_of(rest, blocked_places) {
		const struct job *job = job_at(blocked_at(lowest_seat(rest)));
		s32 tid = job->loan.runner ?: job->loan.holders[0];

		if (tid == prev || (is_untagged_work(tid) && pull(tid, cpu_id, SLICE)))
			return tid;
	}
	return 0;
}

/* Finds the CPU some untagged work. `prev`, if given, is untagged work that could run on. */
static __always_inline bool dispatch_untagged(u32 cpu_id, struct task_struct *prev)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	s32 tid = starving_job(cpu->domain, cpu_id) ?: starving_untagged(cpu_id);
	u64 vtime = 0, queued_at;

	if (tid && pull(tid, cpu_id, SLICE))
		return true;
	tid = blocked_places ? dispatch_lock_holder(cpu_id, prev ? prev->pid : 0) : 0;
	if (prev) {
		charge_vtime(prev, cpu);
		advance_vtime(prev, cpu);
		if (tid ? tid == prev->pid :
			  !peek(untagged_dsq(cpu->domain), cpu_id, &vtime, &queued_at) ||
				    (s64)(prev->scx.dsq_vtime - vtime) < 0) {
			scx_bpf_task_set_slice(prev, SLICE);
			return true;
		}
	}
	if (tid)
		return true;
	/* Its own domain's first, and then any other's. */
	for_each_below(offset, nr_domains) {
		if (scx_bpf_dsq_move_to_local(untagged_dsq((cpu->domain + offset) % nr_domains), 0))
			return true;
	}
	if (prev)
		scx_bpf_task_set_slice(prev, SLICE);
	return prev;
}
