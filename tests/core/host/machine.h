/* SPDX-License-Identifier: GPL-2.0-only */
/* The simulated machine's CPUs and threads. The core never sees these. */
#pragma once

#include "contexts.h"

#define CPUS 4
#define DOMAINS 2
#define THREADS 16
#define MUTEXES 2
#define MAX_JOBS_KEPT 512

enum place {
	SLEEPING,
	IN_FLIGHT, /* runnable, and on its way to one of the places below */
	HELD, /* until the policy has it pulled */
	UNTAGGED, /* for any CPU that has no job */
	LOCAL, /* next on its CPU */
	RUNNING,
};

/* See scripts.h. */
enum habit { PERIODIC, JITTERS, WAITS, NAPS, BURSTS, YIELDS, OVERRUNS, LOCKS, SPINS, ERRATIC };

struct releases {
	u32 count;
	s64 times[MAX_JOBS_KEPT];
};

struct thread {
	s32 tid;
	u32 cpu;
	u64 affinity;
	enum place place;
	bool runnable;
	bool changing; /* its affinity, so it cannot be woken */
	u64 queued; /* orders untagged work */
	s64 cpu_time;
	struct ticket ticket;

	s64 wake_at;
	u32 waking_cpu;
	struct wake_up wake_up;
	struct mutex *awaited;

	struct tag tag;
	enum habit habit;
	bool takes_wcet; /* and not a random part of it */
	bool retires; /* after this job, until it is called back */
	u32 line; /* of its script */
	u32 mutexes; /* that this job takes */
	s64 work_ends; /* by its CPU clock */
	s64 grid;
	s64 release;
	u32 overruns;
	struct releases scripted, inferred;

	u32 promised_from; /* the edition that guarantees it, or 0 */
	bool promised; /* this job */
	bool was_late; /* before that, so it may be in debt to its bucket and its lane */
};

struct mutex {
	struct thread *owner;
};

struct cpu {
	bool locked; /* its run queue */
	struct thread *thread, *local;
	s64 clocked; /* when the thread's CPU clock was last brought up to date */
	bool must_schedule;
	bool taken; /* by a higher class */
	s64 class_changes_at;
	s64 tick_at;
	s64 timer_at;
};

static struct machine {
	struct cpu cpus[CPUS];
	struct thread threads[THREADS];
	struct mutex mutexes[MUTEXES];
	u32 nr_threads;
	u64 enqueues;
	bool polled_timers; /* as on PREEMPT_RT */
	u32 timer_failures; /* one start in so many fails */
	bool higher_class;
	s64 grain; /* Scripts round their times to this, so that events collide. */
	u32 expected_alerts; /* a bit for each broken invariant that has been planted */
	u32 alerts;
} machine;

#define for_each_thread(thread)                                                                      \
	for (struct thread *thread = machine.threads; thread < machine.threads + machine.nr_threads; \
	     thread++)

static struct thread *thread_of(s32 tid)
{
	return tid > 0 && tid <= machine.nr_threads ? &machine.threads[tid - 1] : NULL;
}

static bool may_use(const struct thread *thread, u32 cpu)
{
	return thread->affinity >> cpu & 1;
}

static u64 all_cpus(void)
{
	return (1 << nr_cpus) - 1;
}

static u32 any_of(u64 set)
{
	for (u32 skipped = roll(count_seats(set)); skipped; skipped--)
		set &= set - 1;
	return lowest_seat(set);
}

static s64 cpu_time_of(struct thread *thread)
{
	struct cpu *cpu = &machine.cpus[thread->cpu];

	if (cpu->thread == thread) {
		thread->cpu_time += now - cpu->clocked;
		cpu->clocked = now;
	}
	return thread->cpu_time;
}

static void mask_interrupts(void)
{
	self->masked++;
}

static void unmask_interrupts(void)
{
	if (--self->masked)
		return;
	for (; self->kicks; self->kicks &= self->kicks - 1)
		machine.cpus[lowest_seat(self->kicks) % CPUS].must_schedule = true;
}

/* The untagged work that has waited longest, of what may run on `cpu`. */
static struct thread *first_untagged(u32 cpu)
{
	struct thread *first = NULL;

	for_each_thread(thread) {
		if (thread->place == UNTAGGED && may_use(thread, cpu) &&
		    (!first || thread->queued < first->queued))
			first = thread;
	}
	return first;
}

/* Empties the core's tables and fills them as the loader does, with domains of `seats` CPUs. */
static void load_core(u32 seats, u32 slots)
{
	nr_domains = (nr_cpus + seats - 1) / seats;
	memset(jobs, 0, slots * sizeof(*jobs));
	memset(domains, 0, nr_domains * sizeof(*domains));
	memset(blocked, 0, sizeof(blocked));
	blocked_places = nr_tags = broken_invariants = 0;
	jobs[0].node.soonest = jobs[0].lane_node.soonest = NEVER;
	for (u32 id = 0; id < nr_cpus; id++) {
		struct domain *domain = &domains[id / seats];
		u32 seat = domain->nr_seats++;

		cpus[id] = (struct cpu_state){ .domain = id / seats, .seat = seat, .idle = true };
		cpus[id].withhold_at = cpus[id].retry_at = cpus[id].timer_at = NEVER;
		domain->alarm = domain->agent_alarm = NEVER;
		domain->usable = domain->real_time |= seat_bit(seat);
		domain->cpu[seat] = id;
		domain->siblings[seat] = seat_bit(seat ^ 1);
	}
}
