/* SPDX-License-Identifier: GPL-2.0-only */
/* Untagged work: where a thread is queued, and which one a CPU runs next. */
#pragma once

#include "fair.bpf.h"
#include "kthreads.bpf.h"

#define SEARCHES_A_SEC 4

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

static __always_inline void enqueue_untagged(struct task_struct *p, u32 cpu_id, u64 flags)
{
	u32 id = cpu_at(cpu_id)->domain;
	struct weighing weighing;
	u64 vtime;

	if (flags & SCX_ENQ_WAKEUP && is_urgent(p, cpu_at(cpu_id))) {
		/* One that is interrupting a job would lose its moment if it were preempted in turn. */
		bool follows = link_of(cpu_at(cpu_id)) && !cpu_at(cpu_id)->running &&
			       cpu_at(cpu_id)->retry_at != NEVER;

		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE, follows ? 0 : SCX_ENQ_PREEMPT);
		return;
	}
	if (p->flags & PF_KTHREAD)
		note_cut_off(cpu_id, p->pid, flags & SCX_ENQ_REENQ);
	weigh(&weighing, p, 0);
	vtime = within_bounds(p, cpu_at(cpu_id), weighing.cost, flags & SCX_ENQ_WAKEUP);
	if (is_grouped(p))
		join_groups(p, vtime - domain_at(id)->vtime);
	if (weighing.capped_until) {
		hold_back(p, id, weighing.capped_until);
		return;
	}
	scx_bpf_dsq_insert_vtime(p, untagged_dsq(id), SLICE, vtime, 0);
	if (flags & SCX_ENQ_LAST && !link_of(cpu_at(cpu_id)))
		scx_bpf_kick_cpu(cpu_id, 0);
	if (p->nr_cpus_allowed > 1)
		wake_cpu_for(p);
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
	return is_older(queued_at, STARVING);
}

/* The job that has waited longest for a CPU, if that is too long. */
static __always_inline s32 starving_job(u32 domain, u32 cpu)
{
	u64 vtime, queued_at = 0;
	s32 tid = nr_tags ? peek(dsq_of(domain, DSQ_WAITING), cpu, &vtime, &queued_at) : 0;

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
	       peek(untagged_dsq(id), cpu_id, &vtime, &queued_at) || starving_job(id, cpu_id) ||
	       (caps_bind && first_release(id) <= clock_now());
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

/* Charges `prev`, and says whether it is still first. If its cgroup's cap is reached it becomes NULL.
 */
static __always_inline bool stays_first(struct task_struct **prev, u32 cpu_id)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	struct task_struct *p = *prev;
	u64 vtime = 0, queued_at;
	bool contended = peek(untagged_dsq(cpu->domain), cpu_id, &vtime, &queued_at);

	if (charge_vtime(p, cpu, contended)) {
		*prev = NULL;
		return false;
	}
	if (contended && (s64)(p->scx.dsq_vtime - vtime) >= 0)
		return false;
	if (is_grouped(p))
		join_groups(p, 0);
	advance_clocks(cpu, p->scx.dsq_vtime);
	return true;
}

/* Takes the first thread of the CPU's own domain, or else of any other. */
static __always_inline bool take_untagged(struct cpu_state *cpu)
{
	for_each_below(offset, nr_domains) {
		u32 id = (cpu->domain + offset) % nr_domains;

		if (caps_bind && offset)
			release_capped(id);
		if (scx_bpf_dsq_move_to_local(untagged_dsq(id), 0)) {
			cpu->in_order = !offset;
			return true;
		}
	}
	return false;
}

/* Finds the CPU some untagged work. `prev`, if given, is untagged work that could run on. */
static __always_inline bool dispatch_untagged(u32 cpu_id, struct task_struct *prev)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	s32 tid = starving_job(cpu->domain, cpu_id) ?: starving_untagged(cpu_id);
	bool stays;

	if (caps_bind)
		release_capped(cpu->domain);
	if (tid && pull(tid, cpu_id, SLICE))
		return true;
	stays = prev && stays_first(&prev, cpu_id);
	tid = blocked_places ? dispatch_lock_holder(cpu_id, prev ? prev->pid : 0) : 0;
	if (tid ? !prev || tid != prev->pid : !stays && take_untagged(cpu))
		return true;
	if (prev)
		scx_bpf_task_set_slice(prev, SLICE);
	else
		cpu->vtime = 0;
	return prev;
}
