/* SPDX-License-Identifier: GPL-2.0-only */
/* Messages to Rust. None may be sent under a domain's lock. */
#pragma once

#include "state.bpf.h"

/* Read-only, so that the verifier removes the tracing code when it is off. */
const volatile bool tracing;

/* The agent clears this when it has collected the events. */
u32 agent_called;
u32 dropped_events;
u32 dropped_nudges;
u32 dropped_notices;

/* Trace events. The loader sizes it. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} events SEC(".maps");

/* Wakes the user engine with the slot of a job that changed, or with 0. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 256 * 1024);
} nudges SEC(".maps");

/* Wakes the agent with a thread that a rule may match, or with 0 when the scheduler exits. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 64 * 1024);
} notices SEC(".maps");

ALONE int send_event(struct event *event)
{
	/* The agent collects events in batches. Waking it for each would disturb the jobs. */
	bool filling = bpf_ringbuf_query(&events, BPF_RB_AVAIL_DATA) >
		       bpf_ringbuf_query(&events, BPF_RB_RING_SIZE) / 8;

	if (!event)
		return 0;
	event->dropped = dropped_events;
	if (bpf_ringbuf_output(&events, event, sizeof(*event),
			       filling && !__sync_lock_test_and_set(&agent_called, true) ?
				       BPF_RB_FORCE_WAKEUP :
				       BPF_RB_NO_WAKEUP))
		__sync_fetch_and_add(&dropped_events, 1);
	return 0;
}

/* `event` holds the time, thread, CPU and laxity; the rest are the kind's own values. */
#define trace(event, what, ...)                                                 \
	do {                                                                    \
		if (tracing) {                                                  \
			s64 given[3] = { __VA_ARGS__ };                         \
                                                                                \
			(event)->kind = what;                                   \
			__builtin_memcpy((event)->value, given, sizeof(given)); \
			send_event(event);                                      \
		}                                                               \
	} while (0)

static inline void nudge(u32 slot)
{
	if (bpf_ringbuf_output(&nudges, &slot, sizeof(slot), 0))
		__sync_fetch_and_add(&dropped_nudges, 1);
}

static inline void notice(s32 tid)
{
	if (bpf_ringbuf_output(&notices, &tid, sizeof(tid), 0))
		__sync_fetch_and_add(&dropped_notices, 1);
}
