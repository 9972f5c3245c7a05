/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What happens to threads, as the core is told of it. A thread's own events come one at a time.
 *
 * Functions that return `bool` say whether the job's domain must then be settled. The adapter chooses
 * how: at once, as its CPU next chooses a thread, or by set_alarm().
 */
#pragma once

#include "steps.h"

/* What the adapter knows of a wake-up. All is zero if the thread was met in some other way. */
struct wake_up {
	s64 expiry; /* of the timer that woke it */
	u32 site; /* where it had slept */
	bool by_thread; /* the thread on this CPU woke it, and no interrupt */
	bool has_kernel_lock; /* if it comes for it before that thread takes it again */
};

/* Whether the scheduler has yet to learn that a thread is runnable. */
static inline bool is_news(const struct job *job)
{
	return is_asleep(job) || is_lending(job);
}

/* The thread is runnable. It has woken, been tagged or come back from a higher class. */
static __always_inline bool on_runnable(struct ticket ticket, struct wake_up wake_up, bool enqueuing)
{
	const struct cpu_state *cpu = cpu_at(this_cpu());
	struct job *job = job_at(ticket.slot);
	u32 waker = wake_up.by_thread && cpu->runs_job ? cpu->running : 0;
	bool unsettled = is_lending(job) && recall_job(ticket.slot, ticket.serial);

	/* On that thread's own CPU, it does. */
	if (wake_up.has_kernel_lock && cpu->domain == job->domain)
		job->seat = cpu->seat;
	note_site(job, wake_up.site);
	if (waker == ticket.slot || job_at(waker)->budget.borrowed)
		waker = 0;
	return wake_job(ticket.slot, ticket.serial, wake_up.expiry, waker, enqueuing) | unsettled;
}

/*
 * Any thread begins to wait for a CPU, perhaps as it `woke`. Returns one more than a domain that must
 * be settled, or 0.
 */
__noinline u32 on_holder_waiting(s32 tid, bool woke)
{
	u32 found = zero;

	for_each_of(rest, blocked_places) {
		struct job *job = job_at(blocked_at(lowest_seat(rest)));
		u32 place = unknown(place_in_chain(job, tid));

		if (place == MAX_CHAIN)
			continue;
		/* The threads that answer a call wake each other. */
		if (woke && job->loan.lock)
			end_chain(job, place);
		mark_stale(job);
		if (found && found != job->domain + 1)
			set_alarm(found - 1, clock_now());
		found = job->domain + 1;
	}
	return found;
}

/* Whether the thread is one that the CPU would run as `job`, its linked one. */
static inline bool stands_in(const struct cpu_state *cpu, const struct job *job, s32 tid)
{
	return is_lending(job) ? tid == job->loan.runner : tid == cpu->guest && job->tid == cpu->host;
}

/* The job to whose account a thread's time on the CPU goes. `own` is the thread's slot, or 0. */
static inline u32 account_of(const struct cpu_state *cpu, u32 own, s32 tid)
{
	u32 linked = link_of(cpu);

	/* A thread whose own job has a CPU must go there, or it would hold two. */
	if (!linked || job_at(own)->state == JOB_LINKED)
		return own;
	return stands_in(cpu, job_at(linked), tid) ? linked : own;
}

/*
 * Charges a job for its time on the CPU, by its thread's CPU clock unless that is given as 0. Then the
 * thread `tid` runs on as the job, or with 0 none does.
 */
__noinline int account_run(u32 slot, u32 cpu_id, s32 tid, s64 cpu_time)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	struct job *job = job_at(slot);
	u32 id = READ_ONCE(job->domain);
	struct domain_lock *held = lock_of(id);
	s64 now = clock_now();
	bool is_open, was_started, started;

	if (!held)
		return 0;
	lock(held);
	is_open = job->budget.since && job->budget.cpu == cpu_id && job->domain == id;
	was_started = is_open && job->told.started;
	/* The job may have lost its tag or its loan since the caller looked. */
	if (job->domain != id || job->state == JOB_FREE ||
	    !(tid == job->tid || (link_of(cpu) == slot && stands_in(cpu, job, tid))))
		tid = 0;
	if (is_open && cpu_time) {
		charge_exactly(job, now, cpu_time);
	} else if (is_open) {
		charge(job, now);
	} else if (tid && cpu_time) {
		open_account(job, tid, cpu_id, now, cpu_time);
		is_open = true;
	}
	started = is_open && tid && (was_started || link_of(cpu) == slot);
	if (is_open) {
		if (!tid)
			close_account(job);
		note_running(job, started);
		job->suspect = false;
		end_change(domain_at(id));
	}
	unlock(held);
	cpu->running = tid ? slot : 0;
	/* A job that overran has already stopped counting as one, so go by what the CPU saw. */
	update_credit(cpu, cpu->runs_job, now);
	cpu->runs_job = started;
	if (started && job->linked_at) {
		note_latency(now - job->linked_at);
		job->linked_at = 0;
	}
	if (tracing && started != was_started) {
		struct event event = { now, .cpu = cpu_id, .tid = job->tid,
				       .laxity = laxity(job, now) };

		trace(&event, started ? TRACED_START : TRACED_STOP, job->budget.remaining);
	}
	return 0;
}

/* The thread begins to run, or runs on. `own` is its slot, or 0. */
static __always_inline void on_run(u32 cpu_id, u32 own, s32 tid, s64 cpu_time)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	u32 slot = account_of(cpu, own, tid);

	if (cpu->running && cpu->running != slot)
		account_run(cpu->running, cpu_id, 0, cpu_time);
	if (slot)
		account_run(slot, cpu_id, tid, cpu_time);
}

/* The CPU has switched to a thread. Kicks are not exact, so check that it is the right one. */
static __always_inline void on_running(u32 cpu_id, u32 own, s32 tid, s64 cpu_time, bool is_kthread)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	u32 linked, state;

	cpu->current = tid;
	if (tid != cpu->guest && !is_kthread)
		cpu->host = 0;
	on_run(cpu_id, own, tid, cpu_time);
	/* A CPU that had a thread at hand has not dispatched. */
	if (cpu->timer_failed)
		kick(cpu_id);
	/* Whoever links its job after this sees that it runs, and kicks us. */
	state = job_at(own)->state;
	linked = link_of(cpu);
	if (linked == cpu->running)
		return;
	/* On a change of its thread's attributes we may be on another CPU, with another timer. */
	if (linked && cpu_id != this_cpu()) {
		kick(cpu_id);
		return;
	}
	/* A kernel thread may have a moment, and so may any thread if the job has been slow to come. */
	if (state == JOB_LINKED || state == JOB_PARKED ||
	    (linked && !is_kthread && cpu->retry_at == NEVER))
		kick(cpu_id);
	if (linked)
		look_again(cpu, clock_now() + kthread_moment());
}

static __always_inline void on_stopping(u32 cpu_id, s64 cpu_time)
{
	struct cpu_state *cpu = cpu_at(cpu_id);

	if (cpu->running)
		account_run(cpu->running, cpu_id, 0, cpu_time);
	cpu->current = 0;
}

/* Whether a CPU has yet to start its job. It may be running the job's thread as untagged work. */
static inline bool awaits_job(const struct cpu_state *cpu)
{
	return link_of(cpu) && (link_of(cpu) != cpu->running || !cpu->runs_job);
}

/* A job has been running on the CPU for a while. */
static __always_inline bool job_needs_attention(struct cpu_state *cpu, bool untagged_work_waits)
{
	const struct job *job = job_at(cpu->running);
	s64 now = clock_now();
	enum turn_kind turn;

	if (!cpu->running || link_of(cpu) != cpu->running)
		return false;
	turn = untagged_work_waits ? turn_owed(cpu, job, now) : TURN_NONE;
	if (turn)
		begin_turn(cpu, turn, now);
	return turn || min(exhausted_at(job), leg_ends_at(job)) <= now - time_lost(job, now);
}

/* Readies a free slot for a thread. It has no job until the adapter next meets the thread. */
static __always_inline void prepare_slot(const struct tag_request *request, u64 seats)
{
	struct job *job = job_at(request->slot);

	/* All but the serial, which stale tickets are still held to. */
	__builtin_memset(job, 0, offsetof(struct job, serial));
	begin_tag(job, request);
	job->tid = request->tid;
	job->domain = request->domain;
	job->seat = MAX_SEATS;
	job->allowed = seats;
}

/* Makes the ticket for a prepared slot valid. */
static __always_inline void open_slot(struct ticket ticket)
{
	ordered(add, &nr_tags, 1);
	job_at(ticket.slot)->state = JOB_NEW;
	__sync_lock_test_and_set(&job_at(ticket.slot)->serial, ticket.serial);
}

static __always_inline void retag(struct ticket ticket, const struct tag_request *request)
{
	struct notes notes;
	struct change change;

	if (!begin_change(&change, &notes, ticket.slot, ticket.serial))
		return;
	set_tag(change.job, &request->tag);
	set_wishes(change.job, &request->wishes);
	unlock(change.held);
}
