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

/* Weak, since libbpf then takes it for missing on a kernel that describes it wrongly and forbids it. */
void scx_bpf_kick_cpu___optional(s32 cpu, u64 flags) __ksym __weak;

struct doorbell {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 64 * 1024);
};

/* By CPU. On such a kernel each wakes a thread that does the kicking: see runtime/bpf/kickers.rs. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_CPUS);
	__type(key, u32);
	__array(values, struct doorbell);
} doorbells SEC(".maps");

static __always_inline bool kernel_can_kick(void)
{
	return bpf_ksym_exists(scx_bpf_kick_cpu___optional);
}

static __always_inline bool is_kicker(const struct task_struct *p, u32 cpu)
{
	return !kernel_can_kick() && p->pid == cpu_at(cpu)->kicker;
}

static __always_inline void enqueue_kicker(struct task_struct *p, u32 cpu, u64 flags)
{
	cpu_at(cpu)->kicker_waits = true;
	scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, TURN, flags & SCX_ENQ_WAKEUP ? SCX_ENQ_PREEMPT : 0);
}

/* Makes the calling thread a CPU's kicker. */
SEC("?syscall")
int llzl_enlist_kicker(u32 *cpu)
{
	cpu_at(*cpu)->kicker = (s32)bpf_get_current_pid_tgid();
	return 0;
}

static __always_inline void kick_cpu(u32 cpu, u64 flags)
{
	void *bell;

	if (kernel_can_kick()) {
		scx_bpf_kick_cpu___optional(cpu, flags);
		return;
	}
	bell = flags == SCX_KICK_IDLE && cpu_at(cpu)->runs_job ? NULL :
								 bpf_map_lookup_elem(&doorbells, &cpu);
	if (bell)
		bpf_ringbuf_output(bell, &cpu, sizeof(cpu), BPF_RB_FORCE_WAKEUP);
}

static __always_inline void kick(u32 cpu)
{
	kick_cpu(cpu, SCX_KICK_PREEMPT);
}

__noinline int send_event(struct event *event __arg_nonnull)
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
