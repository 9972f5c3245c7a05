/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Threads that wait too long: a low weight among high ones, a job in an overload, or any in a crowd.
 * The watchdog would eject us for one. So each CPU sees to its own, oldest first.
 */
#pragma once

#include "dsqs.bpf.h"

#define SEARCHES_A_SEC 4
/* A slice this often is a twentieth of the CPU, so weights still hold when every thread is starving. */
#define RELIEF_INTERVAL (20 * SLICE)

/* Half of the watchdog's time. */
SETTING s64 last_call;

static __always_inline bool is_starving(const struct task_struct *p)
{
	return is_older(p->scx.runnable_at, STARVING);
}

/*
 * Whether a thread goes to the front of the queue. One that has exited may lose its id, and one that
 * was queued again has lost its place in the list. And while threads starve, the kernel's own work must
 * not.
 */
static __always_inline bool must_go_first(const struct task_struct *p, const struct cpu_state *cpu,
					  u64 flags)
{
	if (p->exit_state || is_starving(p))
		return true;
	return cpu->relieved && !is_older(cpu->relieved, 2LL * STARVING) &&
	       ((p->flags & PF_KTHREAD && flags & (SCX_ENQ_WAKEUP | SCX_ENQ_REENQ)) || holds_up_rcu(p));
}

/* The CPU's oldest thread, if it has waited for longer than `patience`. Needs the run queue's lock. */
__noinline s32 find_starving(u32 cpu_id, s64 patience)
{
	struct cpu_state *cpu = cpu_at(cpu_id);

	if (bpf_jiffies64() - cpu->searched < CONFIG_HZ / SEARCHES_A_SEC)
		return 0;
	for_each_waiter(entry, cpu_id) {
		const struct task_struct *p = waiter_at(entry);
		u64 dsq = dsq_holding(p);

		if (!is_starving(p))
			break;
		/* A thread that has yielded waits by its own wish, until MAX_PARKING. */
		if (dsq >= nr_dsqs() ||
		    (dsq % DSQ_KINDS == DSQ_PARKED && !is_older(p->scx.runnable_at, MAX_PARKING)))
			continue;
		return is_older(p->scx.runnable_at, patience) ? p->pid : 0;
	}
	cpu->searched = bpf_jiffies64();
	return 0;
}

/*
 * Gives a starving thread a slice, if one is due. Failing that, one that is at its last call is run and
 * kicked off at once. That satisfies the watchdog in microseconds, however large the crowd.
 */
__noinline bool relieve_starving(u32 cpu_id)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	bool is_due = is_older(cpu->relieved, RELIEF_INTERVAL);
	s32 tid = find_starving(cpu_id, is_due ? STARVING : last_call);
	struct head head = { .domain = cpu->domain };

	/* The watchdog's own worker, for one, needs more than such a moment. */
	if (!tid || (!is_due && peek(&head, cpu_id) && head.is_kthread) || !pull(tid, cpu_id, SLICE))
		return false;
	if (is_due)
		cpu->relieved = bpf_jiffies64();
	else
		kick(cpu_id);
	return true;
}
