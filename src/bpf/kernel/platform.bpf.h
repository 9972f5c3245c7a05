/* SPDX-License-Identifier: GPL-2.0-only */
/* The core's platform on a kernel (core/platform.h): the clock, locks, kicks and messages. */
#pragma once

#include <scx/common.bpf.h>

#define SETTING const volatile

#include "../core/invariants.h"
#include "../core/threads.h"

SETTING s32 agent_pid;
SETTING bool has_rules;

struct domain_lock {
	struct bpf_spin_lock lock;
	u8 own_cache_line[60];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, MAX_DOMAINS);
	__type(key, u32);
	__type(value, struct domain_lock);
} locks SEC(".maps");

/* The agent clears this when it has collected the events. */
u32 agent_called;
u32 dropped_events;
u32 dropped_notices;

/* Trace events. The loader sizes it. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} events SEC(".maps");

/* Wakes the agent with a thread that a rule may match, or with 0 when the scheduler exits. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 64 * 1024);
} notices SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 64 * 1024);
} alerts SEC(".maps");

static __always_inline s64 clock_now(void)
{
	return bpf_ktime_get_ns();
}

static __always_inline u32 this_cpu(void)
{
	return bpf_get_smp_processor_id();
}

static __always_inline struct domain_lock *lock_of(u32 domain)
{
	return bpf_map_lookup_elem(&locks, &domain);
}

static __always_inline void lock(struct domain_lock *held)
{
	bpf_spin_lock(&held->lock);
}

static __always_inline void unlock(struct domain_lock *held)
{
	bpf_spin_unlock(&held->lock);
}

static __always_inline void kick(u32 cpu)
{
	scx_bpf_kick_cpu(cpu, SCX_KICK_PREEMPT);
}

__noinline int output_event(struct event *event __arg_nonnull)
{
	/* The agent collects events in batches. Waking it for each would disturb the jobs. */
	bool filling = bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) >
		       bpf_ringbuf_query(&events, BPF_RB_RING_SIZE) / 8;

	event->dropped = dropped_events;
	if (bpf_ringbuf_output(&events, event, sizeof(*event),
			       filling && !__sync_lock_test_and_set(&agent_called, true) ?
				       BPF_RB_FORCE_WAKEUP :
				       BPF_RB_NO_WAKEUP))
		ordered(add, &dropped_events, 1);
	return 0;
}

static __always_inline void send_event(struct event *event)
{
	output_event(event);
}

/* A full ring means that the agent is already due to wake, and it then looks at everything. */
static __always_inline void send_alert(enum alert_kind kind, s32 tid)
{
	struct alert alert = { kind, tid };

	bpf_ringbuf_output(&alerts, &alert, sizeof(alert), 0);
}

static inline void notice(s32 tid)
{
	if (bpf_ringbuf_output(&notices, &tid, sizeof(tid), 0))
		ordered(add, &dropped_notices, 1);
}
