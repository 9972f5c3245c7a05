/* SPDX-License-Identifier: GPL-2.0-only */
/* Taking a job through a transition of job.h: the lock, the queues, the counters and the trace. */
#pragma once

#include "events.bpf.h"
#include "job.h"

enum change_kind {
	CHANGE_WAKE,
	CHANGE_SLEEP,
	CHANGE_YIELD,
	CHANGE_EXHAUST,
	CHANGE_REPLENISH,
	CHANGE_AFFINITY,
	CHANGE_DOMAIN,
	CHANGE_UNTAG,
};

struct change {
	struct ticket ticket;
	u32 kind;
	/* WAKE: the thread is on its way to ops.enqueue, so its CPU would need no kick. */
	u32 enqueuing;
	/* WAKE: the timer's expiry. SLEEP: whether on a lock. AFFINITY: seats. DOMAIN: which. */
	s64 value;
};

/* The inline functions here need the domain's lock. */

static inline void set_link(struct domain *domain, u32 seat, u32 slot)
{
	domain->linked[within(seat, MAX_SEATS)] = slot;
	domain->occupied &= ~seat_bit(seat);
	if (slot)
		domain->occupied |= seat_bit(seat);
}

static inline void link(struct domain *domain, u32 slot, u32 seat)
{
	struct job *job = job_at(slot);
	bool migrates = job->has_run && job->seat != seat;

	job->counts.migrations += migrates;
	domain->counts.migrations += migrates;
	job->state = JOB_LINKED;
	job->seat = seat;
	job->zero_traced = false;
}

/* `value`, with all that the verifier knew of it forgotten, so that its branches merge again. */
static inline s64 unknown(s64 value)
{
	return value + zero;
}

/* Lets step() know that what it read is out of date. */
static inline void end_change(struct domain *domain)
{
	__sync_fetch_and_add(&domain->version, 1);
}

static inline u32 *queue_of(struct domain *domain, const struct job *job)
{
	return &domain->ready + within(unknown(job->state >= JOB_THROTTLED), 2);
}

/* Whether the change still makes sense. It was chosen before the lock was taken. */
static inline bool applies(const struct job *job, const struct change *change, s64 now)
{
	switch (change->kind) {
	case CHANGE_WAKE:
		return job->state == JOB_NEW || job->state == JOB_ASLEEP;
	case CHANGE_SLEEP:
	case CHANGE_YIELD:
		return is_ready(job) || is_dormant(job);
	case CHANGE_EXHAUST:
		return job->state == JOB_LINKED && job->since && exhausted_at(job) <= now;
	case CHANGE_REPLENISH:
		return is_dormant(job) && job->node.key <= now;
	default:
		return true;
	}
}

static inline void transition(struct job *job, const struct change *change, s64 now,
			      struct notes *notes)
{
	switch (change->kind) {
	case CHANGE_WAKE:
		wake(job, now, change->value, notes);
		break;
	case CHANGE_SLEEP:
	case CHANGE_YIELD:
		job->blocked_on_lock = change->value;
		finish(job, now, change->kind == CHANGE_SLEEP ? JOB_ASLEEP : JOB_PARKED, notes);
		break;
	case CHANGE_EXHAUST:
		exhaust(job, now, notes);
		break;
	case CHANGE_REPLENISH:
		replenish(job, now, notes);
		break;
	case CHANGE_AFFINITY:
		job->allowed = change->value;
		break;
	case CHANGE_DOMAIN:
		/* The job leaves asleep, so that it is in neither domain's queues while it moves. */
		job->blocked_on_lock = is_ready(job);
		job->state = job->state == JOB_NEW ? JOB_NEW : JOB_ASLEEP;
		job->allowed = 0;
		job->seat = MAX_SEATS;
		job->domain = change->value;
		break;
	default:
		job->state = JOB_FREE;
		job->serial++;
	}
}

/*
 * Most jobs wake to an empty queue and find their last CPU free. Rule 1 would then give them that
 * CPU, and no timer is needed, so the queue and step() can be skipped.
 */
static inline bool returns_at_once(const struct domain *domain, const struct job *job, s64 now)
{
	const struct cpu_state *cpu = cpu_at(cpu_in(domain, job->seat));

	return job->state == JOB_WAITING && !domain->ready && !has_siblings && job->seat < MAX_SEATS &&
	       job->allowed & domain->usable & ~domain->occupied & seat_bit(job->seat) &&
	       cpu->withhold_at == NEVER && cpu->turn_ends <= now && !job->counts.overruns;
}

static inline void count(struct counts *counts, const struct notes *notes)
{
	counts->jobs += notes->released;
	counts->missed += notes->missed;
	counts->overruns += notes->overran;
}

static inline s64 queue_key(const struct job *job, s64 now)
{
	if (job->state == JOB_PARKED)
		return least(next_release(job), now + MAX_PARKING);
	return job->state == JOB_THROTTLED ? next_release(job) : rank(job);
}

/*
 * Puts a job in the queue that its new state calls for. This has a hold of the lock to itself, to
 * spare the verifier. Until then the job is in no queue, as if its change had come a moment later.
 */
ALONE int file_job(u32 slot, u32 id, s64 now)
{
	struct domain_lock *lock = lock_of(id);
	struct domain *domain = domain_at(id);
	struct job *job = job_at(slot);

	if (!lock)
		return 0;
	bpf_spin_lock(&lock->lock);
	if (job->domain == id && !job->node.queued && (job->state == JOB_WAITING || is_dormant(job))) {
		queue_insert(queue_of(domain, job), slot, unknown(queue_key(job, now)),
			     unknown(most(job->remaining, 0)));
		end_change(domain);
	}
	bpf_spin_unlock(&lock->lock);
	return 0;
}

ALONE int trace_change(const struct change *change GIVEN, const struct notes *notes GIVEN,
		       struct event *event GIVEN)
{
	const struct job *job = job_at(change->ticket.slot);

	if (notes->stopped)
		trace(event, TRACED_STOP, notes->stop_remaining);
	if (notes->overran && !notes->released)
		trace(event, TRACED_OVERRUN, notes->used);
	if (notes->completed)
		trace(event, TRACED_COMPLETE, notes->used);
	if (notes->missed)
		trace(event, TRACED_MISS, notes->lateness);
	if (notes->released)
		trace(event, TRACED_RELEASE, job->release, job->deadline, job->remaining);
	if (notes->overran && notes->released)
		trace(event, TRACED_OVERRUN, notes->used);
	if (notes->resumed)
		trace(event, TRACED_RESUME, job->remaining);
	if (notes->linked)
		trace(event, TRACED_ASSIGN, 0);
	if (change->kind == CHANGE_AFFINITY)
		trace(event, TRACED_AFFINITY, job->domain, job->allowed);
	if (change->kind == CHANGE_UNTAG)
		trace(event, TRACED_UNTAG, 0);
	return 0;
}

/* Returns whether the change applied. `notes` gains what it did, and `event` when and where. */
ALONE bool commit_change(const struct change *change GIVEN, struct notes *notes GIVEN,
			 struct event *event GIVEN)
{
	struct job *job = job_at(change->ticket.slot);
	struct domain *domain = domain_at(notes->domain);
	struct domain_lock *lock = lock_of(notes->domain);

	if (!lock)
		return false;
	bpf_spin_lock(&lock->lock);
	if (job->serial != change->ticket.serial || job->domain != notes->domain ||
	    !applies(job, change, event->time)) {
		bpf_spin_unlock(&lock->lock);
		return false;
	}
	if (job->node.queued)
		queue_remove(queue_of(domain, job), change->ticket.slot);
	barrier();
	if (job->state == JOB_LINKED &&
	    (change->kind != CHANGE_AFFINITY || !(change->value & seat_bit(job->seat)))) {
		set_link(domain, job->seat, 0);
		job->state = JOB_WAITING;
		notes->unlinked = true;
		event->cpu = cpu_in(domain, job->seat);
	}
	charge(job, event->time);
	barrier();
	transition(job, change, event->time, notes);
	count(&job->counts, notes);
	count(&domain->counts, notes);
	if (change->enqueuing && returns_at_once(domain, job, event->time)) {
		set_link(domain, job->seat, change->ticket.slot);
		link(domain, change->ticket.slot, job->seat);
		notes->linked = true;
		event->cpu = cpu_in(domain, job->seat);
	}
	end_change(domain);
	bpf_spin_unlock(&lock->lock);
	return true;
}

ALONE bool make_change(u32 slot, u32 serial, u32 kind, u32 enqueuing, s64 value)
{
	struct change change = { { slot, serial }, kind, enqueuing, value };
	const struct job *job = job_at(slot);
	struct notes notes = { .domain = job->domain };
	struct event event;

	if (tracing)
		event = (struct event){ .tid = job->tid, .cpu = bpf_get_smp_processor_id() };
	event.time = bpf_ktime_get_ns();
	if (!commit_change(&change, &notes, &event))
		return false;
	if (tracing) {
		event.laxity = laxity(job, event.time);
		trace_change(&change, &notes, &event);
	}
	if (job->state == JOB_WAITING || is_dormant(job))
		file_job(slot, notes.domain, event.time);
	if (kind == CHANGE_UNTAG)
		__sync_fetch_and_sub(&nr_tags, 1);
	/* A thread that sleeps or yields leaves its CPU by itself. */
	if (notes.unlinked && kind > CHANGE_YIELD)
		kick(event.cpu);
	if (user_engine)
		nudge(slot);
	if (kind == CHANGE_SLEEP)
		return domain_at(notes.domain)->ready;
	return !notes.linked;
}

/* Returns whether the caller must settle the domain. */
static __always_inline bool change_job(const struct change *change)
{
	return make_change(change->ticket.slot, change->ticket.serial, change->kind, change->enqueuing,
			   change->value);
}
