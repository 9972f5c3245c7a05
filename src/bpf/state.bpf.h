/* SPDX-License-Identifier: GPL-2.0-only */
/* The settings, tables and locks that need a kernel. */
#pragma once

#include "table.h"

#define USEC 1000LL
#define MSEC (1000 * USEC)

const volatile bool user_engine;
const volatile u32 nr_cpus = 1;
const volatile u32 nr_domains = 1;
const volatile bool has_siblings;
const volatile s32 agent_pid;

struct domain domains[MAX_DOMAINS];
struct cpu_state cpus[MAX_CPUS];
/* Lets a machine with no tags skip the look-ups. */
u32 nr_tags;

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

/* A thread's claim to a slot. It lapses when the slot's serial moves on. */
struct ticket {
	u32 slot;
	u32 serial;
};

struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct ticket);
} tickets SEC(".maps");

#define for_each_below(index, count) for (u32 index = zero; index < (count) && can_loop; index++)

static inline struct domain *domain_at(u32 id)
{
	return &domains[within(id, MAX_DOMAINS)];
}

static inline struct cpu_state *cpu_at(u32 id)
{
	return &cpus[within(id, MAX_CPUS)];
}

static inline u32 cpu_in(const struct domain *domain, u32 seat)
{
	return domain->cpu[within(seat, MAX_SEATS)];
}

static inline struct domain_lock *lock_of(u32 domain)
{
	return bpf_map_lookup_elem(&locks, &domain);
}

/* The job that a CPU should run. */
static inline u32 link_of(const struct cpu_state *cpu)
{
	return linked_to(domain_at(cpu->domain), cpu->seat);
}

/* Slot 0 if the thread is untagged. */
static __always_inline struct ticket ticket_of(struct task_struct *p)
{
	struct ticket *ticket = nr_tags ? bpf_task_storage_get(&tickets, p, 0, 0) : NULL;

	if (ticket && job_at(ticket->slot)->serial == ticket->serial)
		return *ticket;
	return (struct ticket){};
}

/* The same, but quicker if the thread is the one in `likely`. */
static __always_inline struct ticket ticket_if(struct task_struct *p, u32 likely)
{
	const struct job *job = job_at(likely);

	if (likely && job->tid == p->pid && job->state != JOB_FREE)
		return (struct ticket){ likely, job->serial };
	return ticket_of(p);
}

static inline void kick(u32 cpu)
{
	scx_bpf_kick_cpu(cpu, SCX_KICK_PREEMPT);
}
