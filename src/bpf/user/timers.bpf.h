/* SPDX-License-Identifier: GPL-2.0-only */
/* What the core's timers and changes mean under the user engine: Rust is woken, or a CPU is prodded. */
#pragma once

#include "../kernel/tasks.bpf.h"

/* scx_rustland_core has no tick to offer, so a timer stands in for it. */
#define USER_ENGINE_TICK (4 * MSEC)
/* The DSQ in which scx_rustland_core keeps threads that may run anywhere. */
#define SHARED_DSQ 1024
/*
 * When Rust last had untagged work to run, or 0 once it has all been collected. It reaches the shared
 * DSQ only as CPUs reschedule, and only one that stays idle shows that none is left on the way.
 */
s64 untagged_sent;
u32 dropped_nudges;

/* Wakes Rust with the slot of a job that changed, or with 0. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 256 * 1024);
} nudges SEC(".maps");

static inline void nudge(u32 slot)
{
	if (bpf_ringbuf_output(&nudges, &slot, sizeof(slot), 0))
		ordered(add, &dropped_nudges, 1);
}

static __always_inline void user_on_alarm(struct domain *domain, s64 now)
{
	s64 due = domain->agent_alarm;

	if (due <= now && __sync_val_compare_and_swap(&domain->agent_alarm, due, NEVER) == due)
		nudge(0);
}

/*
 * Whether any CPU awaits its job and the agent could help. It would cut a kernel thread's turn short,
 * and calling it again and again would keep it on a CPU that waits only for it to leave.
 */
__noinline bool some_link_is_unmet(s64 now)
{
	for_each_below(id, nr_cpus) {
		const struct cpu_state *cpu = cpu_at(id);

		/* A CPU that is offline has no seat of its own. */
		if (awaits_job(cpu) && cpu->spared_until <= now && !cpu->has_agent &&
		    cpu_in(domain_at(cpu->domain), cpu->seat) == id)
			return true;
	}
	return false;
}

/* The kernel puts a thread that is exiting straight into the local DSQ. */
static __always_inline bool untagged_work_is_queued(u32 id)
{
	return untagged_sent || scx_bpf_dsq_nr_queued(SHARED_DSQ) > 0 ||
	       scx_bpf_dsq_nr_queued(SCX_DSQ_LOCAL_ON | id) > 0;
}

static __always_inline void user_check_cpu(u32 id, s64 now)
{
	struct cpu_state *cpu = cpu_at(id);
	u32 slot = cpu->running;

	if (awaits_job(cpu))
		cpu->kicked = now;
	cpu->retry_at = NEVER;
	if (slot && link_of(cpu) == slot) {
		account_run(slot, id, cpu->current, 0);
		job_needs_attention(cpu, untagged_work_is_queued(id));
		look_again(cpu, now + USER_ENGINE_TICK);
		/* A kernel thread that the job cut off waits in the CPU's own DSQ for a brief turn. */
		if (scx_bpf_dsq_nr_queued(id) > 0 && now - cpu->kicked > USER_ENGINE_TICK / 2)
			kick(id);
	}
	if (cpu->idle) {
		s64 sent = untagged_sent;

		if (!link_of(cpu) && now - sent > RETRY)
			__sync_val_compare_and_swap(&untagged_sent, sent, 0);
		kick_cpu(id, SCX_KICK_IDLE);
	}
	if (awaits_job(cpu))
		mark_stale(job_at(link_of(cpu)));
	settle(cpu->domain, SPARE_NONE);
	if (some_link_is_unmet(now))
		nudge(0);
	if (!awaits_job(cpu))
		return;
	if (cpu->spared_until <= now)
		kick(id);
	look_again(cpu, cpu->spared_until > now ? cpu->spared_until : now + 2 * RETRY);
}
