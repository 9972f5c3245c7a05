/* SPDX-License-Identifier: GPL-2.0-only */
/* The simulated machine's CPUs and threads. The shipped code sees only the kernel's structures in them.
 */
#pragma once

#include "contexts.h"

#define CPUS 4
#define DOMAINS 2
#define DSQS (DOMAINS * DSQ_KINDS)
#define MUTEXES 2
#define MAX_JOBS_KEPT 512
#define TICK (2 * MSEC)
#define NORMAL_PRIO 120

enum place {
	SLEEPING,
	IN_FLIGHT, /* runnable, and on its way to one of the places below */
	QUEUED, /* in a DSQ */
	RUNNING,
};

/* See scripts.h. */
enum habit {
	PERIODIC,
	JITTERS,
	WAITS,
	NAPS,
	BURSTS,
	YIELDS,
	OVERRUNS,
	LOCKS,
	SPINS,
	ERRATIC,
	CALLS,
	SERVES
};

/* The system calls in which threads sleep. */
enum call_number { IN_NO_CALL = -1, IN_NAP, IN_EVENT, IN_DEVICE, IN_MUTEX, IN_SUPERVISED };

struct releases {
	u32 count;
	s64 times[MAX_JOBS_KEPT];
};

struct insertion {
	u64 dsq, flags;
	bool by_vtime;
	bool is_due;
};

struct thread {
	struct task_struct task;
	struct pt_regs registers;
	struct rt_mutex_waiter waiter;
	u32 cpu;
	enum place place;
	bool changing; /* its affinity, so it cannot be woken */
	struct insertion insertion;
	u64 queued; /* the number of its last insertion */
	s64 cpu_time;
	struct ticket ticket;
	struct member member;

	s64 wake_at;
	u32 waking_cpu;
	struct thread *waker; /* NULL for an interrupt */

	struct tag tag;
	enum habit habit;
	bool takes_wcet; /* and not a random part of it */
	bool retires; /* after this job, until it is called back */
	u32 line; /* of its script */
	u32 mutexes; /* that this job takes */
	s64 work_ends; /* by its CPU clock */
	struct thread *partner; /* that answers its calls, or whose call it has yet to answer */
	s64 grid;
	s64 release;
	u32 overruns;
	struct releases scripted, inferred;

	u32 promised_from; /* the edition that guarantees it, or 0 */
	bool promised; /* this job */
	bool was_late; /* before that, so it may be in debt to its bucket and its lane */
};

struct cpu {
	struct rq rq;
	struct hrtimer_cpu_base timer_bases;
	struct scx_dispatch_q local;
	struct thread idle_task, higher_task;
	bool locked; /* its run queue */
	struct thread *thread;
	struct thread *waker;
	s64 clocked; /* when the thread's CPU clock was last brought up to date */
	bool must_schedule;
	bool must_end_slice; /* for a kick */
	bool must_evict; /* the threads in its local DSQ */
	bool taken; /* by a higher class */
	s64 class_changes_at;
	s64 tick_at;
	s64 timer_at;
};

static struct machine {
	struct cpu cpus[CPUS];
	struct thread threads[THREADS];
	struct rt_mutex mutexes[MUTEXES];
	struct scx_dispatch_q dsqs[DSQS];
	struct domain_lock locks[DOMAINS];
	struct timer_cell timers[CPUS];
	struct cred user;
	struct signal_struct signals;
	struct cpumask online;
	u64 idle; /* the CPUs that are, and that nobody has claimed */
	u32 nr_threads, nr_dsqs;
	u64 insertions;
	bool needs_cpu_release; /* as 6.12 does */
	bool is_calm; /* nothing gets between a call and its receiver */
	u32 timer_failures; /* one start in so many fails */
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

static struct thread *thread_at(const struct task_struct *p)
{
	return (struct thread *)p;
}

static bool is_runnable(const struct thread *thread)
{
	return thread->task.scx.flags & SCX_TASK_QUEUED;
}

static u64 affinity_of(const struct thread *thread)
{
	return thread->task.cpus_mask.bits;
}

static bool may_use(const struct thread *thread, u32 cpu)
{
	return affinity_of(thread) >> cpu & 1;
}

static void allow_cpus(struct thread *thread, u64 affinity)
{
	thread->task.cpus_mask.bits = affinity;
	thread->task.nr_cpus_allowed = count_seats(affinity);
}

/* The seats of a domain that may run jobs, among some CPUs. */
static u64 seats_among(u32 id, u64 set)
{
	return set >> domains[id].cpu[0] & domains[id].real_time;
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

static s64 time_run(struct thread *thread)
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
	for (; self->kicks; self->kicks &= self->kicks - 1) {
		u32 id = lowest_seat(self->kicks);

		machine.cpus[id % CPUS].must_schedule = true;
		machine.cpus[id % CPUS].must_end_slice |= self->preempting_kicks >> id & 1;
	}
	self->preempting_kicks = 0;
}

/* Empties the core's tables and fills them as the loader does, with domains of `seats` CPUs. */
static void load_core(u32 seats, u32 slots)
{
	nr_domains = (nr_cpus + seats - 1) / seats;
	memset(jobs, 0, slots * sizeof(*jobs));
	memset(domains, 0, nr_domains * sizeof(*domains));
	memset(programs, 0, slots * sizeof(*programs));
	memset(blocked, 0, sizeof(blocked));
	nr_online = nr_cpus;
	blocked_places = nr_tags = broken_invariants = 0;
	jobs[0].node.soonest = jobs[0].lane_node.soonest = NEVER;
	for (u32 id = 0; id < nr_cpus; id++) {
		struct domain *domain = &domains[id / seats];
		u32 seat = domain->nr_seats++;

		cpus[id] = (struct cpu_state){ .domain = id / seats, .seat = seat, .idle = true };
		cpus[id].withhold_at = cpus[id].retry_at = cpus[id].timer_at = NEVER;
		domain->alarm = domain->agent_alarm = NEVER;
		domain->online |= seat_bit(seat);
		domain->usable = domain->real_time = domain->eligible = domain->online;
		domain->cpu[seat] = id;
		domain->siblings[seat] = seat_bit(seat ^ 1);
	}
}
