/* SPDX-License-Identifier: GPL-2.0-only */
/* The tables, and the ways into them. */
#pragma once

#include "job/job.h"
#include "platform.h"

SETTING u32 nr_cpus = 1;
SETTING u32 nr_domains = 1;
SETTING bool has_siblings;

struct job jobs[MAX_JOBS];
struct domain domains[MAX_DOMAINS];
struct cpu_state cpus[MAX_CPUS];
struct program programs[MAX_PROGRAMS];
/* Lets a machine with no tags skip the look-ups. */
u32 nr_tags;

/* A thread's claim to a slot. It lapses when the slot's serial moves on. */
struct ticket {
	u32 slot;
	u32 serial;
};

static inline struct job *job_at(u32 slot)
{
	return &jobs[within(slot, MAX_JOBS)];
}

static inline struct domain *domain_at(u32 id)
{
	return &domains[within(id, MAX_DOMAINS)];
}

static inline struct cpu_state *cpu_at(u32 id)
{
	return &cpus[within(id, MAX_CPUS)];
}

static inline struct lane *lane_at(const struct domain *domain, u32 seat)
{
	return (struct lane *)&domain->lanes[within(seat, MAX_SEATS)];
}

static inline struct program *program_of(const struct job *job)
{
	return &programs[within(job->conduct.pid, MAX_PROGRAMS)];
}

static inline u32 cpu_in(const struct domain *domain, u32 seat)
{
	return domain->cpu[within(seat, MAX_SEATS)];
}

static inline u32 linked_to(const struct domain *domain, u32 seat)
{
	return domain->linked[within(seat, MAX_SEATS)];
}

/* The job that a CPU should run. */
static inline u32 link_of(const struct cpu_state *cpu)
{
	return linked_to(domain_at(cpu->domain), cpu->seat);
}

/* Whether jobs have every CPU that they may. */
static inline bool is_full(const struct domain *domain)
{
	return !(domain->usable & ~domain->occupied);
}
