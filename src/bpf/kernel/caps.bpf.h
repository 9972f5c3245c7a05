/* SPDX-License-Identifier: GPL-2.0-only */
/* Holding back the untagged work of a cgroup that has used up its cpu.max, and letting it go again. */
#pragma once

#include "cgroups.bpf.h"

/* A thread then runs for a moment, so the watchdog sees no stall, and a new cap takes effect. */
#define LONGEST_HOLD (500 * MSEC)
/* Interrupts are off meanwhile. */
#define RELEASES_AT_ONCE 8

static __always_inline void hold_back(struct task_struct *p, u32 id, s64 until)
{
	struct domain *domain = domain_at(id);

	until = min(until, clock_now() + LONGEST_HOLD);
	scx_bpf_dsq_insert_vtime(p, dsq_of(id, DSQ_CAPPED), SLICE, until, 0);
	domain->next_release = min(domain->next_release, until);
	domain->last_release = max(domain->last_release, until);
	set_alarm(id, until);
}

__noinline s64 first_release(u32 id)
{
	struct task_struct *p;

	bpf_for_each(scx_dsq, p, dsq_of(id, DSQ_CAPPED), 0)
		return p->scx.dsq_vtime;
	return NEVER;
}

/*
 * The domain's alarm has gone off. Busy CPUs will release what is due when they next dispatch.
 * On PREEMPT_RT this runs in a tracepoint, where newer kernels allow no walk of a DSQ.
 */
__noinline int watch_capped(u32 id, s64 now)
{
	const struct domain *domain = domain_at(id);
	/* The last release is the backstop, as two CPUs may write the next one at once. */
	s64 last = domain->last_release, next = min(domain->next_release, last);

	if (next <= now && scx_bpf_dsq_nr_queued(dsq_of(id, DSQ_CAPPED)) > 0)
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

		if ((s64)p->scx.dsq_vtime > now || count++ >= RELEASES_AT_ONCE) {
			note_next_release(domain_at(id), p->scx.dsq_vtime, now);
			return set_alarm(id, max(p->scx.dsq_vtime, now + RETRY));
		}
		member = bpf_task_storage_get(&members, p, 0, 0);
		scx_bpf_dsq_move_set_vtime(BPF_FOR_EACH_ITER,
					   domain_at(id)->vtime + (member ? member->lag : 0));
		if (scx_bpf_dsq_move_vtime(BPF_FOR_EACH_ITER, p, untagged_dsq(id), 0))
			wake_cpu_for(p);
	}
	note_next_release(domain_at(id), NEVER, now);
	return 0;
}
