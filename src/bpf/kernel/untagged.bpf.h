/* SPDX-License-Identifier: GPL-2.0-only */
/* Untagged work: where a thread is queued, and which one a CPU runs next. */
#pragma once

#include "caps.bpf.h"
#include "kthreads.bpf.h"
#include "preempt.bpf.h"
#include "speed.bpf.h"
#include "starving.bpf.h"
#include "yield.bpf.h"

/* How often a busy CPU compares its domain's queue with another's. */
#define LOOKS_ABROAD_A_SEC 250
/* How far a lock's holder may run ahead of its share. A slice and a tick more must fit in MAX_OWED. */
#define MAX_ADVANCE (16 * MSEC)

/*
 * Whether an adopted job is waking a thread of its own program, for which it has lately waited. That
 * may have copied its priority, which the kernel gives as 0, and would have been real-time. One that
 * its answer has cost its CPU counts too, or it might not be asleep in time for the next call.
 */
static __always_inline bool helps_adopted_job(const struct task_struct *p, const struct cpu_state *cpu,
					      bool woke)
{
	struct job *job = woke ? current_job() : job_at(link_of(cpu));

	if (!job || !job->is_adopted || job->conduct.pid != p->tgid)
		return false;
	if (!woke)
		return job->answers & 1 && job->called == p->pid;
	if (is_interrupted())
		return false;
	job->called = p->pid;
	return job->answers & 3;
}

/*
 * One that `is_awaited`, for a lock or an answer, preempts nobody: the waiter's CPU will take it. This
 * has a frame of its own, as a job's wake-up needs the stack.
 */
static __noinline void enqueue_untagged(struct task_struct *p, u32 cpu_id, u64 flags, bool is_awaited)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	bool woke = flags & SCX_ENQ_WAKEUP, has_yielded = cpu->yielder == p->pid;
	u32 id = cpu->domain;
	struct weighing weighing;
	struct claim claim;
	u64 vtime;

	if (woke && is_urgent(p, cpu)) {
		/* One that is interrupting a job would lose its moment if it were preempted in turn. */
		bool follows = link_of(cpu) && !cpu->running && cpu->retry_at != NEVER;

		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE, follows ? 0 : SCX_ENQ_PREEMPT);
		return;
	}
	if (has_yielded && !(flags & SCX_ENQ_LAST) && stays_in_ring(p, cpu)) {
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE, 0);
		return;
	}
	if (p->flags & PF_KTHREAD)
		note_cut_off(cpu_id, p->pid, flags & SCX_ENQ_REENQ);
	weigh(&weighing, p, 0);
	vtime = within_bounds(p, cpu, weighing.cost, woke);
	if (helps_adopted_job(p, cpu, woke))
		vtime = clock_for(p, cpu) - MAX_LEAD;
	if (must_go_first(p, cpu, flags))
		vtime = fair_clock.floor - MAX_LEAD;
	if (is_grouped(p))
		join_groups(p, vtime - fair_clock.now);
	if (weighing.capped_until && !woke && is_at_edge(p)) {
		hold_back(p, id, weighing.capped_until);
		return;
	}
	claim = (struct claim){ vtime, weighing.cost, clock_on(cpu_id),
				woke && is_eager(p) && !is_awaited };
	if (takes_own_cpu(p, &claim, cpu_id)) {
		scx_bpf_task_set_dsq_vtime(p, vtime);
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE, SCX_ENQ_PREEMPT);
		return;
	}
	scx_bpf_dsq_insert_vtime(p, untagged_dsq(id), has_yielded ? YIELDER_SLICE : SLICE, vtime, 0);
	if (flags & SCX_ENQ_LAST && !link_of(cpu))
		kick_cpu(cpu_id, 0);
	if (p->nr_cpus_allowed > 1 && wake_cpu_for(p))
		return;
	if (claim.woke || (domain_at(id)->background && !has_yielded && !is_awaited))
		contest_cpus(p, &claim, id);
}

static __always_inline bool untagged_work_waits(u32 cpu_id)
{
	struct head head = { .domain = cpu_at(cpu_id)->domain };

	return scx_bpf_dsq_nr_queued(SCX_DSQ_LOCAL_ON | cpu_id) > 0 || peek(&head, cpu_id) ||
	       find_starving(cpu_id, STARVING) ||
	       (caps_bind && release_is_due(head.domain, clock_now()));
}

/*
 * Whether the first thread of another domain is so far behind `vtime` that it is worth its cache. That
 * takes two slices, so domains whose loads are even leave each other alone.
 */
__noinline bool look_abroad(struct head *head __arg_nonnull, u32 cpu_id, u64 vtime)
{
	struct cpu_state *cpu = cpu_at(cpu_id);

	if (bpf_jiffies64() - cpu->looked_abroad < (CONFIG_HZ / LOOKS_ABROAD_A_SEC ?: 1))
		return false;
	cpu->looked_abroad = bpf_jiffies64();
	cpu->contended_abroad = false;
	for_each_below(tries, nr_domains) {
		head->domain = cpu->abroad++ % nr_domains;
		if (head->domain == cpu->domain || !peek(head, cpu_id))
			continue;
		cpu->contended_abroad = true;
		return (s64)(vtime - head->vtime) >
		       (s64)at_cost(2 * SLICE, min(cpu->slice.cost, cpu_at(head->cpu)->slice.cost));
	}
	return false;
}

/* Whether a thread is untagged work that has had less than `advance` beyond its share. */
__noinline bool may_run_ahead(s32 tid, u32 cpu_id, s64 advance)
{
	struct task_struct *p = bpf_task_from_pid(tid);
	struct weighing weighing;
	bool may;

	if (!p)
		return false;
	weigh(&weighing, p, 0);
	may = (tid == cpu_at(cpu_id)->current || is_untagged_dsq(dsq_holding(p))) &&
	      (s64)(p->scx.dsq_vtime - clock_for(p, cpu_at(cpu_id))) <
		      (s64)at_cost(advance, weighing.cost);
	bpf_task_release(p);
	return may;
}

/*
 * For when a job has nothing left to lend, or no CPU in common with its lock's holder. The holder goes
 * first for twice the job's WCET, and pays that back out of its own share. `prev` is the thread that
 * could run on, or 0.
 */
__noinline s32 dispatch_lock_holder(u32 cpu_id, s32 prev)
{
	for_each_of(rest, blocked_places) {
		const struct job *job = job_at(blocked_at(lowest_seat(rest)));
		s32 tid = job->loan.runner ?: job->loan.holders[0];

		if (may_run_ahead(tid, cpu_id, min(2 * job->tag.wcet, MAX_ADVANCE)) &&
		    (tid == prev || pull(tid, cpu_id, SLICE)))
			return tid;
	}
	return 0;
}

/* Takes the first thread of the domain `first`, or else of any other. */
static __always_inline bool take_untagged(struct cpu_state *cpu, u32 first)
{
	for_each_below(offset, nr_domains) {
		u32 id = (first + offset) % nr_domains;

		if (caps_bind && offset)
			release_capped(id);
		if (scx_bpf_dsq_move_to_local(untagged_dsq(id), 0)) {
			cpu->in_order = true;
			return true;
		}
	}
	return false;
}

/* Finds the CPU some untagged work. `prev`, if given, is untagged work that could run on. */
static __always_inline bool dispatch_untagged(u32 cpu_id, struct task_struct *prev)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	struct head head = { .domain = cpu->domain }, other = {};
	struct weighing weighing = {};
	bool contended, stays;
	u64 reach = 0;
	s32 holder;

	break_ring(cpu);
	if (caps_bind)
		release_capped(cpu->domain);
	if (relieve_starving(cpu_id))
		return true;
	contended = (prev || nr_domains > 1) && peek(&head, cpu_id);
	if (prev) {
		charge_vtime(&weighing, prev, cpu, contended || cpu->contended_abroad);
		reach = cpu->yielder && contended ? charge_yield(prev, &head, weighing.cost) :
						    prev->scx.dsq_vtime;
	}
	if (weighing.capped_until)
		prev = NULL;
	stays = prev && (!contended || (s64)(reach - head.vtime) < 0);
	if (nr_domains > 1 && (prev || contended) &&
	    look_abroad(&other, cpu_id, stays ? reach : head.vtime)) {
		head = other;
		stays = false;
	}
	/* Whoever waits here may be waiting abroad by the end of the next slice. */
	cpu->contended_abroad |= contended && nr_domains > 1;
	holder = blocked_places ? dispatch_lock_holder(cpu_id, prev ? prev->pid : 0) : 0;
	if (holder && (!prev || holder != prev->pid))
		return true;
	if (!holder && !stays && take_untagged(cpu, head.domain)) {
		if (prev && cpu->yielder && head.has_yielded)
			gather_ring(cpu_id, head.domain, reach);
		return true;
	}
	if (!prev) {
		cpu->vtime = 0;
		return false;
	}
	if (stays)
		advance_clocks(cpu, prev->scx.dsq_vtime);
	if (is_grouped(prev))
		join_groups(prev, 0);
	scx_bpf_task_set_slice(prev, SLICE);
	begin_slice(cpu, prev->scx.dsq_vtime, weighing.cost, clock_on(cpu_id));
	watch_quota(cpu_id, &weighing);
	return true;
}

/*
 * A thread begins to run as untagged work. One whose cgroup has reached its cap meanwhile is kicked off
 * again at no charge, which is cheaper than looking at each thread before it is chosen. Returns whether
 * this is such a one.
 */
static __always_inline bool begin_untagged(struct task_struct *p, u32 cpu_id, bool in_order)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	struct weighing weighing;

	weigh(&weighing, p, 0);
	if (weighing.capped_until && is_at_edge(p)) {
		cpu->cpu_time += RETRY;
		kick(cpu_id);
		return true;
	}
	watch_quota(cpu_id, &weighing);
	if (in_order)
		advance_clocks(cpu, p->scx.dsq_vtime);
	/* It woke to an idle CPU, so it has kept nobody waiting. */
	else if (cpu->idle)
		scx_bpf_task_set_dsq_vtime(p, fair_clock.now);
	begin_slice(cpu, p->scx.dsq_vtime, weighing.cost, clock_on(cpu_id));
	pace(cpu_id);
	return false;
}
