/* SPDX-License-Identifier: GPL-2.0-only */
/* What every change to a job takes: the lock, the queues, the counters and the trace. */
#pragma once

#include "loans.h"
#include "policy.h"
#include "trace.h"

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
	bool migrates = job->told.has_run && job->seat != seat;

	set_link(domain, seat, slot);
	job->counts.migrations += migrates;
	domain->counts.migrations += migrates;
	job->state = JOB_LINKED;
	job->seat = seat;
	job->linked_at = now;
	note_link(job);
}

static inline void count_preemption(struct domain *domain, struct job *loser, bool is_preempted)
{
	loser->counts.preemptions += is_preempted;
	domain->counts.preemptions += is_preempted;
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

	if (job->node.queued || job->booking.in_lane) {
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

static inline void count(struct counts *counts, const struct notes *notes, bool overran)
{
	counts->jobs += notes->released + notes->behind;
	counts->missed += notes->missed + notes->missed_behind;
	counts->unclear += notes->unclear;
	counts->overruns += overran;
}

static inline s64 queue_key(const struct job *job, s64 now)
{
	if (gives_way(job))
		return now + margin;
	if (job->state == JOB_PARKED)
		return min(next_release(job), now + MAX_PARKING);
	return job->state == JOB_THROTTLED ? next_release(job) : rank(job);
}

/* Whether the job belongs in a tree that it is not in. */
static inline bool is_unfiled(const struct job *job, enum tree tree)
{
	if (tree == TREE_LANE)
		return job->booking.in_lane && !job->lane_node.queued;
	return (job->state == JOB_WAITING || is_dormant(job)) && !job->node.queued;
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
		notes->had_overrun = job->told.overran;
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
	bool overran = is_new_overrun(notes);

	heed(job, notes);
	count(&job->counts, notes, overran);
	count(&change->domain->counts, notes, overran);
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

/* Takes the job out of its queues and off its seat, and charges it. */
static __always_inline void take_out(struct change *change, struct notes *notes)
{
	withdraw(change->domain, change->slot, 2, notes->now);
	unlink_job(change->domain, change->job, notes);
	charge(change->job, notes->now);
	barrier();
}

/* Whether a job's leaving may give a step something to do. */
static inline bool is_unsettled(const struct domain *domain)
{
	return domain->ready | domain->awaited_lanes | domain->stale_loans;
}

/* Ends a change that has taken the job out of the policy's sight. Returns is_unsettled(). */
static __always_inline bool dismiss(struct change *change, struct notes *notes)
{
	commit_change(change, notes);
	if (notes->unlinked)
		kick(notes->cpu);
	tell_policy(change->slot);
	return is_unsettled(change->domain);
}

/* Ends a change after which the job may need a queue. Returns whether any job is in one. */
static __always_inline bool conclude(struct change *change, struct notes *notes)
{
	barrier();
	update_terms(change->domain, change->job, notes);
	commit_change(change, notes);
	file_job(change->slot, notes->domain, notes->now);
	if (notes->unlinked)
		kick(notes->cpu);
	tell_policy(change->slot);
	return change->domain->ready | change->domain->dormant;
}
