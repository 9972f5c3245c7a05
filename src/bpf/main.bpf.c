/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * scx_llzl: least laxity first, preempting only when a job can wait no longer.
 *
 *   core/     Plain C that knows no kernel and no engine. Tagged threads become jobs (job/).
 *             Each domain of CPUs keeps its waiting jobs in one queue (queue.h), and the policy
 *             (policy.h) links them to CPUs (steps.h). Timers say when to decide again (timers.h).
 *   kernel/   The core's platform on a kernel, the kernel engine's ops, and untagged work.
 *   user/     The programs that serve the user engine, which decides in Rust.
 *
 * It cannot outrank SCHED_FIFO, SCHED_DEADLINE or interrupts.
 *
 * Both engines are in one object, and each loads its own programs. This file tells the core which
 * it serves.
 */
#include "kernel/agent.bpf.h"
#include "kernel/held.bpf.h"
#include "kernel/interrupts.bpf.h"
#include "kernel/ops.bpf.h"
#include "user/programs.bpf.h"

char _license[] SEC("license") = "GPL";

SETTING bool user_engine;

static __always_inline void ask_policy(struct decision *decision, const struct domain *domain, s64 now)
{
	if (user_engine)
		wait_until(decision, domain->agent_alarm);
	else if (domain->ready)
		decide(decision, domain, now);
}

static __always_inline void tell_policy(u32 slot)
{
	if (user_engine)
		nudge(slot);
}

static __always_inline void on_alarm(struct domain *domain, s64 now)
{
	if (user_engine)
		user_on_alarm(domain, now);
	else if (caps_bind)
		watch_capped(cpu_at(cpu_in(domain, 0))->domain, now);
}

static __always_inline void check_cpu(u32 cpu, s64 now)
{
	if (user_engine)
		user_check_cpu(cpu, now);
	else
		kernel_check_cpu(cpu);
}

static __always_inline void reserve_cpu(u32 cpu)
{
	if (!user_engine)
		scx_bpf_test_and_clear_cpu_idle(cpu);
}
