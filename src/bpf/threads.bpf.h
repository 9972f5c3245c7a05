/* SPDX-License-Identifier: GPL-2.0-only */
/* What happens to tagged threads, for both engines. The thread's run-queue or wake-up lock is held. */
#pragma once

#include "kernels.bpf.h"
#include "links.bpf.h"
#include "share.bpf.h"

static __always_inline void change_and_settle(struct ticket ticket, enum change_kind kind, s64 value,
					      struct spared spared)
{
	struct change change = { ticket, kind, kind == CHANGE_WAKE && spared.job, value };

	if (change_job(&change))
		settle(job_at(ticket.slot)->domain, spared);
}

/* Traces a thread's tag and name: always, or only if the name has changed. */
ALONE int trace_tag(struct job *job GIVEN, u64 comm, bool always)
{
	struct event event = { .time = bpf_ktime_get_ns(), .tid = job->tid };

	bpf_probe_read_kernel_str(event.name, sizeof(event.name), (void *)comm);
	if (!always && event.name[0] == job->name[0] && event.name[1] == job->name[1])
		return 0;
	__builtin_memcpy(job->name, event.name, sizeof(job->name));
	trace(&event, TRACED_TAG, job->tag.wcet, job->tag.deadline, job->tag.period);
	return 0;
}

/* Remembers, or with 0 forgets, who has the lock that a job waits for. */
static inline void set_lock_holder(u32 slot, s32 holder)
{
	struct domain *domain = domain_at(job_at(slot)->domain);
	s32 before = __sync_lock_test_and_set(&domain->holders[slot % MAX_HOLDERS], holder);

	__sync_fetch_and_add(&domain->nr_holders, !!holder - !!before);
}

static inline bool is_asleep(const struct job *job)
{
	return job->state == JOB_NEW || job->state == JOB_ASLEEP;
}

/* Whether a tagged thread waits for the policy, instead of running as untagged work. */
static inline bool is_held(const struct job *job)
{
	return job->state == JOB_PARKED || (is_ready(job) && job->allowed);
}

/* The thread is runnable. It may have woken, been tagged or come back from a higher class. */
static __always_inline void on_runnable(struct task_struct *p, struct ticket ticket, bool woke,
					struct spared spared)
{
	struct job *job = job_at(ticket.slot);
	bool exiting = p->flags & PF_EXITING;

	if (!is_asleep(job) && !exiting)
		return;
	if (tracing)
		trace_tag(job, address_of(p->comm), false);
	if (job->blocked_on_lock)
		set_lock_holder(ticket.slot, 0);
	/* An exiting thread loses its id before it is done, and could not be pulled by it. */
	change_and_settle(ticket, exiting ? CHANGE_UNTAG : CHANGE_WAKE,
			  woke ? running_timer_expiry() : 0, spared);
}

static __always_inline void on_sleep(struct task_struct *p, struct ticket ticket, struct spared spared)
{
	s32 holder = lock_holder(p);

	if (holder)
		set_lock_holder(ticket.slot, holder);
	change_and_settle(ticket, p->flags & PF_EXITING ? CHANGE_UNTAG : CHANGE_SLEEP, !!holder,
			  spared);
}

enum run_state { RUN_BEGINS, RUN_GOES_ON, RUN_ENDS };

/* Charges a running thread, by its CPU clock unless that is given as 0. Takes the domain's lock. */
static inline void charge_run(struct job *job, bool ends, s64 now, s64 cpu_time)
{
	struct domain_lock *lock = lock_of(job->domain);

	if (!lock)
		return;
	bpf_spin_lock(&lock->lock);
	if (cpu_time)
		charge_exactly(job, now, cpu_time);
	else
		charge(job, now);
	if (ends)
		job->since = 0;
	end_change(domain_at(job->domain));
	bpf_spin_unlock(&lock->lock);
}

/* Accounts a tagged thread's time on a CPU. */
ALONE int account_run(u32 slot, u32 cpu_id, u32 run_state, s64 cpu_time)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	struct job *job = job_at(slot);
	s64 now = bpf_ktime_get_ns();
	bool was_started = job->started, ends = run_state == RUN_ENDS;

	if (job->since && run_state != RUN_BEGINS) {
		charge_run(job, ends, now, cpu_time);
	} else if (!ends && cpu_time) {
		/* No other CPU charges a job until it has a `since`, so this needs no lock. */
		job->cpu_time = cpu_time;
		job->cpu = cpu_id;
		__sync_lock_test_and_set(&job->since, now);
	}
	job->started = !ends && (job->started || link_of(cpu) == slot);
	job->has_run |= job->started;
	cpu->running = ends ? 0 : slot;
	/* A job that overran has already stopped counting as one, so go by what the CPU saw. */
	update_credit(cpu, cpu->runs_job, now);
	cpu->runs_job = job->started;
	if (tracing && job->started != was_started) {
		struct event event = { now, .cpu = cpu_id, .tid = job->tid,
				       .laxity = laxity(job, now) };

		trace(&event, job->started ? TRACED_START : TRACED_STOP, job->remaining);
	}
	return 0;
}

static __always_inline void account_thread(struct task_struct *p, struct ticket ticket, u32 cpu_id,
					   enum run_state run_state)
{
	/* A thread that execs takes over its leader's id. */
	job_at(ticket.slot)->tid = p->pid;
	account_run(ticket.slot, cpu_id, run_state, p->se.sum_exec_runtime ?: 1);
}

/* Any thread of ours begins to run. Kicks are not exact, so check that it is the right one. */
static __always_inline void on_running(struct task_struct *p, struct ticket ticket, u32 cpu_id)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	u32 linked = link_of(cpu);

	if (ticket.slot)
		account_thread(p, ticket, cpu_id, RUN_BEGINS);
	if (linked == ticket.slot)
		return;
	/* A kernel thread may have a moment, and so may any thread if the job has been slow to come. */
	if (job_at(ticket.slot)->state == JOB_LINKED || job_at(ticket.slot)->state == JOB_PARKED ||
	    (linked && !(p->flags & PF_KTHREAD) && cpu->retry_at == NEVER))
		kick(cpu_id);
	if (linked)
		look_again(cpu, bpf_ktime_get_ns() + RETRY);
}

static __always_inline void on_stopping(struct task_struct *p, struct ticket ticket, u32 cpu_id)
{
	struct cpu_state *cpu = cpu_at(cpu_id);

	if (ticket.slot) {
		account_thread(p, ticket, cpu_id, RUN_ENDS);
	} else if (cpu->running) {
		/* It lost its tag while it ran. */
		cpu->running = cpu->runs_job = 0;
	}
}

/* A job has been running on the CPU for a while. Returns whether the domain must be settled. */
static __always_inline bool job_needs_attention(struct cpu_state *cpu, bool untagged_work_waits)
{
	const struct job *job = job_at(cpu->running);
	s64 now = bpf_ktime_get_ns();

	if (!cpu->running || link_of(cpu) != cpu->running)
		return false;
	if (untagged_work_waits && owes_turn(cpu, job, now)) {
		begin_turn(cpu, now);
		return true;
	}
	return exhausted_at(job) <= now;
}

/* The seats of a domain that may run jobs and are in `mask`. */
static __always_inline u64 seats_in(u32 id, const struct cpumask *mask)
{
	const struct domain *domain = domain_at(id);
	u64 seats = zero;

	for_each_seat(seat, domain) {
		if (bpf_cpumask_test_cpu(cpu_in(domain, seat), mask))
			seats |= seat_bit(seat);
	}
	return seats & domain->real_time;
}

/* The thread's affinity has changed, or migration is disabled for a while. */
static __always_inline void on_affinity(struct task_struct *p, struct ticket ticket)
{
	const struct job *job = job_at(ticket.slot);
	struct change change = { ticket, CHANGE_DOMAIN, .value = job->domain };
	u32 home = job->domain;
	bool moves_awake = false;

	/* Stay at home if any of it is left, and otherwise take the next domain that will do. */
	for_each_below(offset, nr_domains) {
		u32 id = (home + offset) % nr_domains;

		if (seats_in(id, &p->cpus_mask)) {
			change.value = id;
			break;
		}
	}
	if (change.value != home) {
		moves_awake = !is_asleep(job);
		change_job(&change);
		settle(home, SPARE_NONE);
	}
	change.kind = CHANGE_AFFINITY;
	change.value = seats_in(job->domain, p->cpus_ptr);
	change_job(&change);
	if (moves_awake) {
		change = (struct change){ ticket, CHANGE_WAKE };
		change_job(&change);
	}
	settle(job->domain, SPARE_NONE);
}

/* Any CPU switches between any two threads. */
static __always_inline void on_switch(struct task_struct *prev, struct task_struct *next,
				      u32 prev_state)
{
	u32 id = bpf_get_smp_processor_id();
	struct cpu_state *cpu = cpu_at(id);

	cpu->idle = !next->pid;
	if (!prev->pid && nr_tags)
		keep_cpu_clocks_true(id);
	/* This also sees a thread that exits in a higher class. */
	if (prev_state & STATE_DEAD && nr_tags) {
		struct ticket ticket = ticket_of(prev);

		if (ticket.slot)
			change_and_settle(ticket, CHANGE_UNTAG, 0, SPARE_NONE);
	}
	if (!note_class(cpu, next))
		return;
	if (cpu->withhold_at != NEVER)
		evict_local_dsq(id);
	if (nr_tags)
		settle(cpu->domain, SPARE_NONE);
}
