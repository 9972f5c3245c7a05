/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Holding back the untagged work of a cgroup that has used up its cpu.max, and letting it go again.
 *
 * A thread is held back only at the *edge* of the kernel, on its way to user space, where it has none
 * of the kernel's locks. Until it gets there it runs on, and that time comes off later periods.
 */
#pragma once

#include "fair.bpf.h"

/* A thread then runs for a moment, so the watchdog sees no stall, and a new cap takes effect. */
#define LONGEST_HOLD (500 * MSEC)
/* Interrupts are off meanwhile. */
#define RELEASES_AT_ONCE 8
/* A kick of one's own CPU takes less than this to arrive. */
#define KICK_TIME (10 * USEC)

__noinline bool is_at_edge(struct task_struct *p __arg_trusted)
{
	const struct member *member = bpf_task_storage_get(&members, p, 0, 0);

	return member && member->at_edge;
}

__noinline int set_at_edge(struct task_struct *p __arg_trusted, bool at_edge)
{
	struct member *member = bpf_task_storage_get(&members, p, 0, 0);

	if (member)
		member->at_edge = at_edge;
	return 0;
}

/*
 * A runnable thread is switched out. The kernel calls that a preemption anywhere but at the edge, or
 * where a sleep has only just ended. A vCPU's edge lies within its system call, and the workers of
 * io_uring and vhost have none.
 */
static __always_inline void note_switch(struct task_struct *p, const struct cpu_state *cpu,
					bool preempted)
{
	if (p->flags & PF_USER_WORKER ||
	    (!preempted && (p->gtime || !is_in_system_call(p)) && cpu->ran_a_while))
		set_at_edge(p, true);
}

/* A thread that is nearly always in the kernel is seldom interrupted at the edge, so it is met there.
 */
SEC("?tp_btf/sys_exit")
int BPF_PROG(llzl_call_ends)
{
	struct task_struct *p = bpf_get_current_task_btf();
	struct cpu_state *cpu = cpu_at(this_cpu());
	struct member *member;
	s64 until;

	if (!cpu->over_cap || cpu->runs_job)
		return 0;
	member = bpf_task_storage_get(&members, p, 0, BPF_LOCAL_STORAGE_GET_F_CREATE);
	if (!member)
		return 0;
	member->at_edge = true;
	kick(this_cpu());
	until = clock_now() + KICK_TIME;
	while (READ_ONCE(p->scx.slice) && clock_now() < until && can_loop)
		;
	return 0;
}

/*
 * The CPU's untagged work begins a slice. A tick would come too late for a quota that is nearly gone.
 * One that is gone is looked at again soon, as its thread may only not have been seen at the edge.
 */
static __always_inline void watch_quota(u32 cpu_id, const struct weighing *weighing)
{
	struct cpu_state *cpu = cpu_at(cpu_id);

	cpu->over_cap = weighing->capped_until > 0;
	cpu->near_cap = weighing->quota_left < 3 * SLICE && cpu_id == this_cpu();
	if (cpu->near_cap)
		look_again(cpu, clock_now() + max(weighing->quota_left, 2 * RETRY));
}

static __always_inline void hold_back(struct task_struct *p, u32 id, s64 until)
{
	struct domain *domain = domain_at(id);

	until = min(until, clock_now() + LONGEST_HOLD);
	scx_bpf_dsq_insert_vtime(p, dsq_of(id, DSQ_CAPPED), SLICE, until, 0);
	domain->next_release = min(domain->next_release, until);
	domain->last_release = max(domain->last_release, until);
	set_alarm(id, until);
}

/* The last release is the backstop, as two CPUs may write the next one at once. */
static inline s64 first_release(const struct domain *domain)
{
	return min(domain->next_release, domain->last_release);
}

/* It walks no DSQ, which newer kernels forbid in a tracepoint. Alarms go off in one on PREEMPT_RT. */
__noinline bool release_is_due(u32 id, s64 now)
{
	return first_release(domain_at(id)) <= now && scx_bpf_dsq_nr_queued(dsq_of(id, DSQ_CAPPED)) > 0;
}

/* The domain's alarm has gone off. Busy CPUs will release what is due when they next dispatch. */
__noinline int watch_capped(u32 id, s64 now)
{
	s64 next = first_release(domain_at(id)), last = domain_at(id)->last_release;

	if (release_is_due(id, now))
		wake_all_idle_cpus();
	if (last > now)
		set_alarm(id, next > now ? next : last);
	return 0;
}

/* Only a time that has passed is replaced: a thread that is being held back is not in the DSQ yet. */
static inline void note_next_release(struct domain *domain, s64 time, s64 now)
{
	if (domain->next_release <= now)
		domain->next_release = time;
}

/* From a dispatch: threads that are due rejoin untagged work, as far from its clock as they were. */
__noinline int release_capped(u32 id)
{
	struct task_struct *p;
	u32 count = zero;
	s64 now;

	if (scx_bpf_dsq_nr_queued(dsq_of(id, DSQ_CAPPED)) <= 0)
		return 0;
	now = clock_now();
	bpf_for_each(scx_dsq, p, dsq_of(id, DSQ_CAPPED), 0) {
		const struct member *member;

		if ((s64)p->scx.dsq_vtime > now || count++ >= RELEASES_AT_ONCE || !may_move_threads()) {
			note_next_release(domain_at(id), p->scx.dsq_vtime, now);
			return set_alarm(id, max(p->scx.dsq_vtime, now + RETRY));
		}
		member = bpf_task_storage_get(&members, p, 0, 0);
		scx_bpf_dsq_move_set_vtime(BPF_FOR_EACH_ITER,
					   fair_clock.now + (member ? member->lag : 0));
		if (scx_bpf_dsq_move_vtime(BPF_FOR_EACH_ITER, p, untagged_dsq(id), 0))
			wake_cpu_for(p);
	}
	note_next_release(domain_at(id), NEVER, now);
	return 0;
}
