/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Setting timers; on_timer() in steps.h has what they do.
 *
 * Each CPU has one timer, which is only ever set earlier. Cancelling is not allowed under a run-queue
 * lock, so a stale timer fires and looks again. A timer serves the CPU's own `retry_at`, and the
 * `alarm` of any domain whose `alarm_timer` it is.
 */
#pragma once

#include "own_time.h"

/* How long a CPU may run something else before it is kicked again for its linked job. */
#define RETRY (100 * USEC)

/* The timers and switches that took longer than the margin, for the agent to tell of. */
u64 lapses;
s64 worst_lapse;

/* How long a kernel thread may keep a job from its CPU. The margin must cover that. */
static inline s64 kthread_moment(void)
{
	return max(min((u64)margin / 3, RETRY), RETRY / 8);
}

static inline void note_latency(s64 latency)
{
	if (latency <= margin)
		return;
	ordered(add, &lapses, 1);
	worst_lapse = max(worst_lapse, latency);
}

/* Starts this CPU's timer for its `timer_at`. If that fails, the CPU's next dispatch tries again. */
__noinline int restart_timer(void)
{
	u32 id = this_timer();
	struct cpu_state *owner = cpu_at(id);
	s64 time;

	/* An interrupt's start may fail after ours, so success must not clear this. */
	owner->timer_failed = false;
	/* The last start wins, and an interrupt may have asked for an earlier time meanwhile. */
	do {
		time = READ_ONCE(owner->timer_at);
		if (time != NEVER && !start_timer(id, time))
			owner->timer_failed = true;
	} while (READ_ONCE(owner->timer_at) < time && can_loop);
	if (owner->timer_failed)
		kick(id);
	return 0;
}

/* Makes this CPU's timer fire no later than `time`. */
__noinline int arm(s64 time)
{
	s64 *timer_at = &cpu_at(this_timer())->timer_at;
	s64 set;

	do {
		set = READ_ONCE(*timer_at);
		if (set <= time)
			return 0;
	} while (__sync_val_compare_and_swap(timer_at, set, time) != set && can_loop);
	return restart_timer();
}

/* Has this CPU checked at `time`: its domain is settled, and it is kicked if it runs the wrong thing.
 */
static inline void look_again(struct cpu_state *cpu, s64 time)
{
	cpu->retry_at = min(cpu->retry_at, time);
	arm(time);
}

/* Brings the domain's alarm forward. Needs its lock. Returns whether the caller must arm() for it. */
static inline bool lower_alarm(struct domain *domain, u32 timer, s64 time)
{
	if (time >= domain->alarm)
		return false;
	domain->alarm = time;
	domain->alarm_timer = timer;
	return true;
}

/* Has a timer settle the domain at `time`. */
__noinline int set_alarm(u32 id, s64 time)
{
	struct domain_lock *held = lock_of(id);
	u32 timer = this_timer();
	bool lowered;

	if (!held)
		return 0;
	lock(held);
	lowered = lower_alarm(domain_at(id), timer, time);
	unlock(held);
	return lowered ? arm(time) : 0;
}
