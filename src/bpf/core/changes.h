/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Taking a job through a transition: the lock, the queues, the counters and the trace.
 *
 * Each kind of change is a function of its own that takes only numbers, so that a program pays the
 * verifier only for those that it makes. Each returns whether the job's domain must then be settled.
 */
#pragma once

#include "loans.h"
#include "policy.h"
#include "trace.h"
#include "transitions.h"

/* The kernel's watchdog sees a parked thread as starving, so it is let go before 30 s. */
#define MAX_PARKING (20000 * MSEC)

/* The inline functions from here to `struct change` need the domain's lock. */

static inline void set_link(struct domain *domain, u32 seat, u32 slot)
{
	domain->linked[within(seat, MAX_SEATS)] = slot;
	domain->occupied &= ~seat_bit(seat);
	if (slot)
		domain->occupied |= seat_bit(seat);
}

static inline void link_job(struct domain *domain, u32 slot, u32 seat, s64 now)
{
	struct job *job = job_at(slot);
	bool migrates = job->has_run && job->seat != seat;

	set_link(domain, seat, slot);
	job->counts.migrations += migrates;
	domain->counts.migrations += migrates;
	job->state = JOB_LINKED;
	job->seat = seat;
	job->linked_at = now;
	job->zero_traced = false;
}

static inline void unlink_job(struct domain *domain, struct job *job, struct notes *notes)
{
	if (job->state != JOB_LINKED)
		return;
	set_link(domain, job->seat, 0);
	job->state = JOB_WAITING;
	notes->unlinked = true;
	notes->cpu = cpu_in(domain, job->seat);
}

/* Lets step() know that what it read is out of date. */
static inline void end_change(struct domain *domain)
{
	ordered(add, &domain->version, 1);
}

/* The queue that the job's state calls for. It has no branch, for the verifier's sake. */
static inline u32 *queue_of(struct domain *domain, const struct job *job, enum tree tree)
{
	u64 own = offsetof(struct domain, ready) + within(unknown(job->state >= JOB_THROTTLED), 2) * 4;
	u64 lane = offsetof(struct domain, lanes) +
		   within(job->terms.lane, MAX_SEATS) * sizeof(struct lane);

	return (void *)domain + (tree == TREE_LANE ? lane : own);
}

/* Takes the job out of its domain's queue, and if `trees` is 2 out of its lane as well. */
static __always_inline void withdraw(struct domain *domain, u32 slot, u32 trees, s64 now)
{
	struct job *job = job_at(slot);

	if (job->node.queued || job->in_lane) {
		for_each_below(index, trees) {
			enum tree tree = within(index, 2);

			if (node_in(nodes_of(tree), slot)->queued)
				queue_remove(nodes_of(tree), queue_of(domain, job, tree), slot);
		}
	}
	barrier();
	if (trees > 1)
		leave_lane(domain, job, now);
}

/* Most jobs wake to an empty queue and find their last CPU free. Rule 1 would then give them that. */
static inline bool returns_at_once(const struct domain *domain, const struct job *job, s64 now)
{
	const struct cpu_state *cpu = cpu_at(cpu_in(domain, job->seat));

	return job->state == JOB_WAITING && !domain->ready && !has_siblings && job->seat < MAX_SEATS &&
	       job->allowed & domain->usable & ~domain->occupied & seat_bit(job->seat) &&
	       cpu->withhold_at == NEVER && cpu->turn_ends <= now && !job->counts.overruns;
}

static inline void count(struct counts *counts, const struct notes *notes)
{
	counts->jobs += notes->released + notes->recounted;
	counts->missed += notes->missed;
}

static inline s64 queue_key(const struct job *job, s64 now)
{
	if (job->state == JOB_PARKED)
		return min(next_release(job), now + MAX_PARKING);
	return job->state == JOB_THROTTLED ? next_release(job) : rank(job);
}

/* Whether the job belongs in a tree that it is not in. */
static inline bool is_unfiled(const struct job *job, enum tree tree)
{
	if (tree == TREE_LANE)
		return job->in_lane && !job->lane_node.queued;
	return (job->state == JOB_WAITING || is_dormant(job)) && !job->node.queued;
}

/* Gives a job that is ready its terms. */
static __always_inline void note_terms(struct domain *domain, struct job *job, struct notes *notes)
{
	if (!keeps_allowances() || !is_ready(job))
		return;
	if (notes->released)
		book(domain, job);
	if (notes->released || notes->resumed)
		job->terms.leg_budget = 0;
	barrier();
	renew(domain, job, notes->now);
	notes->renewed = true;
}

/* A change in the making. */
struct change {
	u32 slot;
	struct job *job;
	struct domain *domain;
	struct domain_lock *held;
};

/* A function of its own, so that the verifier does not follow each combination of notes. */
__noinline int clear_notes(struct notes *notes __arg_nonnull)
{
	__builtin_memset(notes, 0, sizeof(*notes));
	return 0;
}

/* Takes the lock, unless the ticket has lapsed. */
static __always_inline bool begin_change(struct change *change, struct notes *notes, u32 slot,
					 u32 serial)
{
	struct job *job = job_at(slot);

	clear_notes(notes);
	do {
		notes->domain = READ_ONCE(job->domain);
		*change =
			(struct change){ slot, job, domain_at(notes->domain), lock_of(notes->domain) };
		notes->now = clock_now();
		if (!change->held)
			return false;
		lock(change->held);
		notes->had_overrun = job->overran;
		if (job->serial == serial && job->domain == notes->domain)
			return true;
		unlock(change->held);
	} while (job->serial == serial && can_loop);
	return false;
}

/* The change was chosen before the lock was taken, and no longer makes sense. */
static __always_inline bool abandon(struct change *change)
{
	unlock(change->held);
	return false;
}

static __always_inline void commit_change(struct change *change, struct notes *notes)
{
	struct job *job = change->job;
	/* A job that runs out of savings as well has overrun once. */
	bool overran = notes->overran && (notes->released || !notes->had_overrun);

	count(&job->counts, notes);
	count(&change->domain->counts, notes);
	job->counts.overruns += overran;
	change->domain->counts.overruns += overran;
	job->suspect = false;
	end_change(change->domain);
	unlock(change->held);
	if (tracing)
		trace_change(change->slot, notes);
	if (overran && job->wishes.flags & WISH_SIGNAL)
		send_alert(ALERT_OVERRUN, job->tid);
}

/*
 * Puts a job in one tree, if its new state calls for that. This has a hold of the lock to itself, to
 * spare the verifier. Until then the job is in no queue, as if its change had come a moment later.
 * Returns whether it has joined other jobs that wait.
 */
__noinline bool file_node(u32 slot, u32 id, u32 which, s64 now)
{
	struct domain_lock *held = lock_of(id);
	struct domain *domain = domain_at(id);
	struct job *job = job_at(slot);
	enum tree tree = within(which, 2);
	u32 others;

	if (!held)
		return false;
	lock(held);
	others = domain->ready;
	if (job->domain == id && is_unfiled(job, tree)) {
		bool is_promoted = tree == TREE_DOMAIN && job->state == JOB_WAITING;
		s64 key = tree == TREE_LANE ? job->terms.lane_deadline : queue_key(job, now);

		queue_insert(nodes_of(within(unknown(tree), 2)), queue_of(domain, job, tree), slot,
			     unknown(key), unknown(is_promoted ? promotion_time(job) : NEVER));
		job->suspect = false;
		end_change(domain);
	}
	unlock(held);
	return others;
}

static __always_inline bool file_job(u32 slot, u32 id, s64 now)
{
	if (is_unfiled(job_at(slot), TREE_LANE))
		file_node(slot, id, TREE_LANE, now);
	return is_unfiled(job_at(slot), TREE_DOMAIN) && file_node(slot, id, TREE_DOMAIN, now);
}

/*
 * Whether a job that has joined others in the queue leaves a step nothing to do: all are patient, it
 * has no free CPU, and the alarm is early enough for it. When many wake together, that holds for most.
 */
__noinline bool merely_waits(u32 slot, u32 id)
{
	const struct domain *domain = domain_at(id);
	const struct job *job = job_at(slot);

	return keeps_allowances() && job->stage == STAGE_PATIENT && !job->in_lane &&
	       !(job->allowed & ~domain->occupied) && job->node.due >= domain->alarm &&
	       !domain->stale_loans && job_at(queue_first(domain->ready))->stage == STAGE_PATIENT;
}

/*
 * The thread wakes; `expiry` is that of its timer, or 0. If it is `enqueuing`, on its way to a CPU that
 * would need no kick, it may be linked at once. That is the fast path, which needs no step or timer.
 */
__noinline bool wake_job(u32 slot, u32 serial, s64 expiry, bool enqueuing)
{
	struct notes notes;
	struct change change;
	bool has_company;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	if (!is_asleep(change.job) || is_lending(change.job))
		return abandon(&change);
	charge(change.job, notes.now);
	wake(change.job, slot, expiry, &notes);
	change.job->blocked_on_lock = false;
	barrier();
	note_terms(change.domain, change.job, &notes);
	if (enqueuing && returns_at_once(change.domain, change.job, notes.now)) {
		link_job(change.domain, slot, change.job->seat, notes.now);
		notes.linked = true;
		notes.cpu = cpu_in(change.domain, change.job->seat);
	}
	commit_change(&change, &notes);
	has_company = file_job(slot, notes.domain, notes.now);
	tell_policy(slot);
	if (!notes.linked)
		return !has_company || !merely_waits(slot, notes.domain);
	/* A higher class or a job that has just come may not have seen the link, or the lane. */
	return cpu_at(notes.cpu)->withhold_at != NEVER || change.domain->ready;
}

/* The ways in which a job leaves the policy's sight. */
enum stop {
	STOP_SLEEP, /* The value is that of open_loan() if it sleeps on a lock, and otherwise negative.
		     */
	STOP_YIELD, /* The caller must then file the job. */
	STOP_PAUSE, /* The thread that has the value as its id can no longer run as the job. */
	STOP_RECALL, /* The loan ends, as the job's own thread is waking. */
	STOP_MOVE, /* To the domain that is the value. It goes asleep, so that it is in neither's
		      queues. */
	STOP_UNTAG,
};

static inline bool stop_applies(const struct job *job, enum stop kind, s32 value)
{
	if (kind <= STOP_YIELD)
		return !is_lending(job) && (is_ready(job) || is_dormant(job));
	if (kind == STOP_PAUSE)
		return is_lending(job) && is_ready(job) && job->loan.runner == value;
	return kind == STOP_RECALL ? is_lending(job) : job->state != JOB_FREE;
}

static inline void pause_loan(struct job *job, struct notes *notes)
{
	if (is_ready(job))
		suspend(job, notes);
	job->state = JOB_ASLEEP;
	job->since = job->borrowed = job->loan.runner = 0;
}

static inline void end_loan(struct job *job, struct notes *notes)
{
	pause_loan(job, notes);
	refund_loan(job);
	notes->woken = true;
	notes->moved = job->allowed != job->loan.own_seats;
	job->allowed = job->loan.own_seats;
	close_loan(job->loan.entry);
	job->loan.entry = 0;
}

__noinline bool stop_job(u32 slot, u32 serial, u32 given, s32 value)
{
	enum stop kind;
	struct notes notes;
	struct change change;
	struct job *job;
	bool unsettled;

	if (!begin_change(&change, &notes, slot, serial))
		goto refused;
	job = change.job;
	if (!stop_applies(job, unknown(given), unknown(value))) {
		abandon(&change);
		goto refused;
	}
	withdraw(change.domain, slot, 2, notes.now);
	notes.free_seats = change.domain->usable & ~change.domain->occupied;
	unlink_job(change.domain, job, &notes);
	charge(job, notes.now);
	kind = afresh(given);
	if (kind <= STOP_YIELD) {
		finish(job, kind == STOP_SLEEP ? JOB_ASLEEP : JOB_PARKED, &notes);
		job->blocked_on_lock = value >= 0;
		job->loan.entry = max(value, 0);
		job->loan.own_seats = job->allowed;
		notes.blocked = value > 0;
		mark_stale(job);
	} else if (kind == STOP_PAUSE) {
		pause_loan(job, &notes);
	} else if (is_lending(job)) {
		end_loan(job, &notes);
	}
	kind = afresh(given);
	if (kind == STOP_MOVE) {
		if (is_ready(job)) {
			job->blocked_on_lock = true;
			job->slept = notes.now;
		}
		job->state = job->state == JOB_NEW ? JOB_NEW : JOB_ASLEEP;
		job->allowed = job->admitted_seats = job->next_edition = 0;
		job->grant.legs[0].budget = job->grant.legs[1].budget = 0;
		job->seat = MAX_SEATS;
		barrier();
		job->domain = value;
	} else if (kind == STOP_UNTAG) {
		job->state = JOB_FREE;
		job->serial++;
		notes.untagged = true;
		ordered(sub, &nr_tags, 1);
	}
	commit_change(&change, &notes);
	/* A thread that sleeps or yields leaves its CPU by itself. */
	if (notes.unlinked && (given > STOP_YIELD || notes.cpu != this_cpu()))
		kick(notes.cpu);
	unsettled = change.domain->ready | change.domain->awaited_lanes | change.domain->stale_loans;
	/* One more free CPU is no news while nothing waits. */
	if (unsettled || given != STOP_SLEEP || !notes.unlinked || !notes.free_seats)
		tell_policy(slot);
	return unsettled;
refused:
	close_loan(given == STOP_SLEEP ? max(value, 0) : 0);
	return false;
}

static __always_inline void conclude(struct change *change, struct notes *notes)
{
	barrier();
	note_terms(change->domain, change->job, notes);
	commit_change(change, notes);
	file_job(change->slot, notes->domain, notes->now);
	if (notes->unlinked)
		kick(notes->cpu);
	tell_policy(change->slot);
}

/* The job has used up its budget, or its next period has come while it is dormant. */
__noinline bool run_out_job(u32 slot, u32 serial)
{
	struct notes notes;
	struct change change;
	struct job *job;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	job = change.job;
	if (job->state == JOB_LINKED ?
		    !job->since || exhausted_at(job) > notes.now :
		    !is_dormant(job) || job->node.key > notes.now || !job->node.queued)
		return abandon(&change);
	withdraw(change.domain, slot, 2, notes.now);
	unlink_job(change.domain, job, &notes);
	charge(job, notes.now);
	barrier();
	run_out(job, &notes);
	conclude(&change, &notes);
	return true;
}

/* The ways in which a job's place changes while its budget does not. */
enum revision {
	REVISE_SEATS, /* Its thread may now use `seats`. */
	REVISE_GRANT, /* It has an `offer`. */
	REVISE_LEG, /* It has had all that its lane owes it. */
	REVISE_LEND, /* The holder `runner` can run as the job, on `seats`. */
};

static inline bool revision_applies(const struct job *job, enum revision kind, s64 now)
{
	if (kind == REVISE_LEG)
		return job->state == JOB_LINKED && job->since && leg_ends_at(job) <= now;
	if (kind == REVISE_LEND)
		return is_lending(job) && job->state == JOB_ASLEEP;
	return job->state != JOB_FREE && (kind != REVISE_GRANT || job->offer_domain == job->domain);
}

__noinline bool revise_job(u32 slot, u32 serial, u32 given, u64 seats, s32 runner)
{
	struct notes notes;
	struct change change;
	enum revision kind;
	struct job *job;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	job = change.job;
	if (!revision_applies(job, unknown(given), notes.now))
		return abandon(&change);
	withdraw(change.domain, slot, 1 + (unknown(given) == REVISE_LEG), notes.now);
	charge(job, notes.now);
	kind = afresh(given);
	if (kind == REVISE_GRANT) {
		draft_grant(change.domain, job);
		job->allowance = earned_allowance(job);
	} else if (kind == REVISE_SEATS && is_lending(job)) {
		job->loan.own_seats = seats;
	} else if (kind != REVISE_LEG) {
		notes.moved = kind == REVISE_SEATS || job->allowed != seats;
		job->allowed = seats;
		if (!(seats & seat_bit(job->seat)))
			unlink_job(change.domain, job, &notes);
	}
	if (afresh(given) == REVISE_LEND) {
		job->loan.runner = runner;
		resume(job, &notes);
	}
	conclude(&change, &notes);
	return change.domain->ready | change.domain->dormant;
}
