/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * CPUs that come and go under the kernel engine. Every CPU that the machine could have has a seat.
 *
 * The domain's next step withholds one that has gone, so its job moves without the agent, which is
 * frozen during a suspend. The agent then plans the lanes anew.
 */
#pragma once

#include "fair.bpf.h"
#include "speed.bpf.h"

/* The agent compares this with what it last saw. */
u32 cpu_changes;

/* The kernel changes one CPU at a time. */
__noinline int seat_cpu(u32 id, bool online)
{
	const struct cpu_state *cpu = cpu_at(id);
	struct domain_lock *held = lock_of(cpu->domain);
	struct domain *domain = domain_at(cpu->domain);

	if (!held || online == !!(domain->online & seat_bit(cpu->seat)))
		return 0;
	lock(held);
	domain->online ^= seat_bit(cpu->seat);
	domain->real_time = domain->online & domain->eligible;
	domain->nr_seats = max(domain->nr_seats, cpu->seat + 1);
	end_change(domain);
	unlock(held);
	nr_online += online ? 1 : -1;
	ordered(add, &cpu_changes, 1);
	send_alert(ALERT_TABLES, 0);
	return 1;
}

static __always_inline void cpu_comes_or_goes(u32 id, bool online)
{
	if (seat_cpu(id, online))
		set_alarm(cpu_at(id)->domain, clock_now());
}

/* From ops.init, during which no CPU changes. Some may have since the loader looked. */
static __always_inline void seat_online_cpus(void)
{
	const struct cpumask *online = scx_bpf_get_online_cpumask();

	for_each_below(id, nr_cpus) {
		seat_cpu(id, bpf_cpumask_test_cpu(id, online));
		cpu_at(id)->speed = FULL_SPEED;
	}
	scx_bpf_put_cpumask(online);
}

/*
 * A CPU that is going offline no longer dispatches, and yet waits for its threads to leave. Some may
 * use no other. From its local DSQ the kernel pushes them away, and newer kernels put them there.
 */
static __always_inline void drain_cpu(s32 cpu)
{
	struct task_struct *p;

	for_each_below(dsq, nr_dsqs()) {
		bpf_for_each(scx_dsq, p, dsq, 0) {
			if (scx_bpf_task_cpu(p) == cpu)
				scx_bpf_dsq_move(BPF_FOR_EACH_ITER, p, SCX_DSQ_LOCAL_ON | cpu, 0);
		}
	}
}

/* A CPU stops dispatching an RCU grace period before ops.cpu_offline. Its job must not wait for that.
 */
SEC("?tp_btf/cpuhp_enter")
int BPF_PROG(llzl_cpu_leaves, u32 cpu, int target, int step)
{
	if (step == activation_step() && target < step)
		cpu_comes_or_goes(cpu, false);
	return 0;
}

/* SCHED_DEADLINE may refuse to let it go. */
SEC("?tp_btf/cpuhp_exit")
int BPF_PROG(llzl_cpu_stays, u32 cpu, int state, int step, int error)
{
	if (step == activation_step() && error)
		cpu_comes_or_goes(cpu, true);
	return 0;
}
