/* SPDX-License-Identifier: GPL-2.0-only */
/* What a timer does when it fires. */
#pragma once

#include "threads.bpf.h"

/* scx_rustland_core has no tick to offer, so under the user engine a timer stands in for it. */
#define USER_ENGINE_TICK (4 * MSEC)
/* The DSQ in which scx_rustland_core keeps threads that may run anywhere. */
const volatile u64 shared_dsq;
/*
 * When Rust last had untagged work to run, or 0 once it has all been collected. It reaches the shared
 * DSQ only as CPUs reschedule, and only one that stays idle shows that none is left on the way.
 */
s64 untagged_sent;

/* Whether a CPU has yet to start its job. It may be running the job's thread as untagged work. */
static inline bool awaits_job(const struct cpu_state *cpu)
{
	return link_of(cpu) && (link_of(cpu) != cpu->running || !cpu->runs_job);
}

/* Whether any CPU awaits its job, outside a kernel thread's turn, which the agent would cut short. */
ALONE bool some_link_is_unmet(s64 now)
{
	for_each_below(id, nr_cpus) {
		const struct cpu_state *cpu = cpu_at(id);

		/* A CPU that is offline has no seat of its own. */
		if (awaits_job(cpu) && cpu->spared_until <= now &&
		    cpu_in(domain_at(cpu->domain), cpu->seat) == id)
			return true;
	}
	return false;
}

/* Under the user engine. The kernel puts a thread that is exiting straight into the local DSQ. */
static __always_inline bool untagged_work_is_queued(u32 id)
{
	return untagged_sent || scx_bpf_dsq_nr_queued(shared_dsq) > 0 ||
	       scx_bpf_dsq_nr_queued(SCX_DSQ_LOCAL_ON | id) > 0;
}

/* The CPU asked to be looked at again. */
static __always_inline void retry(u32 id, s64 now)
{
	struct cpu_state *cpu = cpu_at(id);
	u32 slot = cpu->running;

	if (user_engine && awaits_job(cpu))
		cpu->kicked = now;
	cpu->retry_at = NEVER;
	if (user_engine && slot && link_of(cpu) == slot) {
		account_run(slot, id, RUN_GOES_ON, 0);
		job_needs_attention(cpu, untagged_work_is_queued(id));
		look_again(cpu, now + USER_ENGINE_TICK);
		/* A kernel thread that the job cut off waits in the CPU's own DSQ for a brief turn. */
		if (scx_bpf_dsq_nr_queued(id) > 0 && now - cpu->kicked > USER_ENGINE_TICK / 2)
			kick(id);
	}
	if (user_engine && cpu->idle) {
		s64 sent = untagged_sent;

		if (!link_of(cpu) && now - sent > RETRY)
			__sync_val_compare_and_swap(&untagged_sent, sent, 0);
		scx_bpf_kick_cpu(id, SCX_KICK_IDLE);
	}
	settle(cpu->domain, SPARE_NONE);
	if (user_engine && some_link_is_unmet(now))
		nudge(0);
	if (!link_of(cpu) || link_of(cpu) == cpu->running)
		return;
	if (cpu->spared_until <= now)
		kick(id);
	if (user_engine)
		look_again(cpu, cpu->spared_until > now ? cpu->spared_until : now + 2 * RETRY);
}

/* Settles a domain whose alarm is due. Takes the domain's lock. */
static __always_inline int sound_alarm(u32 id, s64 now)
{
	struct domain_lock *lock = lock_of(id);
	struct domain *domain = domain_at(id);
	bool wakes_agent;

	if (!lock)
		return 0;
	bpf_spin_lock(&lock->lock);
	domain->alarm = NEVER;
	wakes_agent = user_engine && domain->agent_alarm <= now;
	if (wakes_agent)
		domain->agent_alarm = NEVER;
	bpf_spin_unlock(&lock->lock);
	settle(id, SPARE_NONE);
	if (wakes_agent)
		nudge(0);
	return 0;
}

static __always_inline int on_timer(u32 timer)
{
	struct cpu_state *owner = cpu_at(timer);
	s64 due = __sync_lock_test_and_set(&owner->timer_at, NEVER);
	s64 now = bpf_ktime_get_ns();

	if (due <= now) {
		struct event event = { .time = now, .cpu = bpf_get_smp_processor_id() };

		owner->timers++;
		owner->max_timer_lateness = most(owner->max_timer_lateness, now - due);
		trace(&event, TRACED_TIMER, now - due);
	}
	for_each_below(id, nr_domains) {
		const struct domain *domain = domain_at(id);

		if (domain->alarm <= now)
			sound_alarm(id, now);
		else if (domain->alarm_timer == timer)
			arm(domain->alarm);
	}
	for_each_below(offset, polled_timers ? nr_cpus : 1) {
		s64 retry_at = cpu_at(timer + offset)->retry_at;

		if (retry_at <= now)
			retry(timer + offset, now);
		else
			arm(retry_at);
	}
	return 0;
}

static int timer_fired(void *map, u32 *key, struct timer_cell *timer)
{
	on_timer(*key);
	return 0;
}

/* The loader runs this once, unless timers are polled. */
SEC("?syscall")
int start_timers(void *unused)
{
	for_each_below(id, nr_cpus) {
		u32 key = id;
		struct timer_cell *timer = bpf_map_lookup_elem(&timers, &key);

		if (!timer || bpf_timer_init(&timer->timer, &timers, CLOCK_MONOTONIC) ||
		    bpf_timer_set_callback(&timer->timer, timer_fired))
			return EINVAL;
	}
	return 0;
}

/* Any hrtimer's expiry is a chance to look. The loader keeps one going for the purpose. */
SEC("?tp_btf/hrtimer_expire_exit")
int BPF_PROG(poll_timer)
{
	return cpu_at(0)->timer_at <= bpf_ktime_get_ns() ? on_timer(0) : 0;
}
