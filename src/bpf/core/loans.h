/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Locks. While a thread waits for one, its job stays with the policy, and whichever CPU the job gets
 * runs the lock's holder. That time is charged to the job's budget and its lane, so nobody else pays.
 *
 *   the thread blocks            a holder waits for a CPU
 *   -----------------> ASLEEP --------------------------> WAITING, LINKED
 *                        ^  <--------------------------
 *                        |     it sleeps, or runs elsewhere
 *
 * The loan ends when the thread itself wakes. Whatever might change a loan only marks it stale, and
 * the domain's next step looks at it.
 */
#pragma once

#include "job/transitions.h"
#include "own_time.h"

/* The slots of the jobs that have loans, and a bit for each place that is taken. */
u32 blocked[MAX_BLOCKED];
u64 blocked_places;

static inline u32 blocked_at(u32 place)
{
	return blocked[within(place, MAX_BLOCKED)];
}

/* Whether a user has as many places as are free, and so must leave those to others. Root need not. */
__noinline bool has_fair_part(u32 user)
{
	s32 left = unknown(count_seats(~blocked_places));

	for_each_of(rest, user && left <= MAX_BLOCKED / 2 ? blocked_places : 0)
		left -= job_at(blocked_at(lowest_seat(rest)))->loan.user == user;
	return left <= 0;
}

/* Returns one more than a place in `blocked` for the job, or 0 if there is none for it. */
__noinline u32 open_loan(u32 slot)
{
	if (has_fair_part(job_at(slot)->loan.user))
		return 0;
	for_each_of(rest, ~blocked_places) {
		u32 place = lowest_seat(rest);

		if (!(ordered(or, &blocked_places, seat_bit(place)) & seat_bit(place))) {
			blocked[within(place, MAX_BLOCKED)] = slot;
			return place + 1;
		}
	}
	return 0;
}

static inline void close_loan(u32 entry)
{
	if (entry)
		ordered(and, &blocked_places, ~seat_bit(entry - 1));
}

static inline void mark_stale(const struct job *job)
{
	u32 entry = job->loan.entry;

	if (entry)
		ordered(or, &domain_at(job->domain)->stale_loans, seat_bit(entry - 1));
}

/* The thread is about to wait for a lock. Gives the chain, for the adapter to fill in. */
static inline s32 *holders_for(struct job *job, u32 user, u64 lock)
{
	job->loan.user = user;
	job->loan.lock = lock;
	return job->loan.holders;
}

/* The next five need the domain's lock. `entry` is what open_loan() returned. */

static inline void begin_loan(struct job *job, u32 entry, struct notes *notes)
{
	job->loan.entry = entry;
	job->loan.own_seats = job->allowed;
	limit_loan(job);
	notes->blocked = entry;
	mark_stale(job);
}

static inline void lend_to(struct job *job, s32 runner, struct notes *notes)
{
	job->loan.runner = runner;
	resume(job, notes);
}

/* The thread's own seats change while its job has those of a holder. */
static inline void keep_seats(struct job *job, u64 seats)
{
	job->loan.own_seats = seats;
}

static inline void pause_loan(struct job *job, struct notes *notes)
{
	if (is_ready(job))
		suspend(job, notes);
	job->state = JOB_ASLEEP;
	job->loan.runner = 0;
	close_account(job);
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

/* Where the thread stands in the job's chain of holders, or MAX_CHAIN. */
static inline u32 place_in_chain(const struct job *job, s32 tid)
{
#pragma unroll
	for (u32 index = 0; index < MAX_CHAIN; index++) {
		if (job->loan.holders[index] == tid)
			return index;
	}
	return MAX_CHAIN;
}

/* The holder at `place` waits for no other. */
static inline void end_chain(struct job *job, u32 place)
{
	for (u32 index = place + 1; index < MAX_CHAIN && can_loop; index++)
		job->loan.holders[within(index, MAX_CHAIN)] = 0;
}

/* The job's lock has gone to `heir`. */
static inline void hand_on(struct job *job, s32 heir)
{
	job->loan.holders[0] = heir;
	end_chain(job, 0);
	mark_stale(job);
}

/* A holder that runs as the job goes to sleep on another lock, whose holder is `next`. */
static inline void extend_chain(struct job *job, s32 next)
{
	u32 index = place_in_chain(job, job->loan.runner) + 1;

	if (index < MAX_CHAIN && place_in_chain(job, next) == MAX_CHAIN)
		job->loan.holders[within(index, MAX_CHAIN)] = next;
}

/* A holder that could run as the job, and where. */
struct borrower {
	s32 tid;
	u64 seats;
};

__noinline int find_borrower(struct borrower *found __arg_nonnull, u32 slot)
{
	const struct job *job = job_at(slot);

	for_each_below(index, MAX_CHAIN) {
		found->tid = job->loan.holders[within(index, MAX_CHAIN)];
		found->seats = found->tid ? seats_if_waiting(found->tid, job->domain) : 0;
		if (found->seats)
			return 0;
	}
	found->tid = 0;
	return 0;
}
