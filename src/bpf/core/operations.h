/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The changes that can be made to a job. Each is a function of its own that the verifier checks apart,
 * so that a program pays only for those that it makes. Each does nothing if the ticket has lapsed or
 * the change no longer makes sense, and returns whether the job's domain must then be settled.
 */
#pragma once

#include "changes.h"

/* Most jobs wake to an empty queue and find their last CPU free. Rule 1 would then give them that. */
static inline bool returns_at_once(const struct domain *domain, const struct job *job, s64 now)
{
	const struct cpu_state *cpu = cpu_at(cpu_in(domain, job->seat));

	return job->state == JOB_WAITING && !domain->ready && !has_siblings && job->seat < MAX_SEATS &&
	       job->allowed & domain->usable & ~domain->occupied & seat_bit(job->seat) &&
	       cpu->withhold_at == NEVER && cpu->turn_ends <= now && !job->counts.overruns;
}

/*
 * Whether a job that has joined others in the queue leaves a step nothing to do: all are patient, its
 * CPUs are refused to the first, and the alarm is early enough for it. When many wake together, that
 * holds for most.
 */
__noinline bool merely_waits(u32 slot, u32 id)
{
	const struct domain *domain = domain_at(id);
	const struct job *job = job_at(slot), *first = job_at(queue_first(domain->ready));

	return keeps_allowances() && first != job && first->stage == STAGE_PATIENT &&
	       !job->booking.in_lane && !(job->allowed & ~(domain->occupied & first->allowed)) &&
	       job->node.due >= domain->alarm && !domain->stale_loans;
}

/*
 * The thread wakes; `expiry` is that of its timer, or 0. If it is `enqueuing`, on its way to a CPU that
 * would need no kick, it may be linked at once. That is the fast path, which needs no step or timer.
 */
__noinline bool wake_job(u32 slot, u32 serial, s64 expiry, u32 waker, bool enqueuing)
{
	struct notes notes;
	struct change change;
	bool has_company;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	if (!is_asleep(change.job) || is_lending(change.job))
		return abandon(&change);
	charge(change.job, notes.now);
	wake(change.job, expiry, waker, &notes);
	barrier();
	update_terms(change.domain, change.job, &notes);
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

static inline bool is_own_and_awake(const struct job *job)
{
	return !is_lending(job) && (is_ready(job) || is_dormant(job));
}

/* A thread that sleeps or yields leaves its CPU by itself, so only another needs a kick. */
static __always_inline void kick_if_elsewhere(const struct notes *notes)
{
	if (notes->unlinked && notes->cpu != this_cpu())
		kick(notes->cpu);
}

/* The thread sleeps. If it is on a lock, the job's chain of holders has been filled in. */
__noinline bool sleep_job(u32 slot, u32 serial, bool is_forced, bool on_lock)
{
	u32 entry = unknown(on_lock ? open_loan(slot) : 0);
	struct notes notes;
	struct change change;
	bool unsettled;
	u64 free_seats;

	if (!begin_change(&change, &notes, slot, serial))
		goto refused;
	if (!is_own_and_awake(change.job)) {
		abandon(&change);
		goto refused;
	}
	free_seats = change.domain->usable & ~change.domain->occupied;
	take_out(&change, &notes);
	finish(change.job, JOB_ASLEEP, is_forced | on_lock, &notes);
	begin_loan(change.job, entry, &notes);
	commit_change(&change, &notes);
	kick_if_elsewhere(&notes);
	unsettled = is_unsettled(change.domain);
	/* One more free CPU is no news while nothing waits. */
	if (unsettled || !notes.unlinked || !free_seats)
		tell_policy(slot);
	return unsettled;
refused:
	close_loan(entry);
	return false;
}

/* Whether one of the first jobs that wait is of the same program, and may use the job's CPU. */
__noinline bool has_waiting_peer(u32 slot)
{
	const struct job *job = job_at(slot);
	u32 depth = zero;

	for_each_queued(other, domain_at(job->domain)->ready) {
		if (depth++ >= DEMAND_DEPTH)
			break;
		if (job_at(other)->conduct.pid == job->conduct.pid &&
		    job_at(other)->allowed & seat_bit(job->seat))
			return true;
	}
	return false;
}

/*
 * The thread gives up the rest of its period. One that only gives way, as under SCHED_FIFO, may be
 * waiting for a peer. It leaves its CPU for a margin if that could help.
 */
__noinline bool yield_job(u32 slot, u32 serial)
{
	bool only_gives_way = job_at(slot)->wishes.flags & WISH_GIVE_WAY;
	struct notes notes;
	struct change change;

	if (only_gives_way && (job_at(slot)->state != JOB_LINKED || !has_waiting_peer(slot)))
		return false;
	if (!begin_change(&change, &notes, slot, serial))
		return false;
	if (!is_own_and_awake(change.job))
		return abandon(&change);
	take_out(&change, &notes);
	finish(change.job, JOB_PARKED, only_gives_way, &notes);
	commit_change(&change, &notes);
	kick_if_elsewhere(&notes);
	tell_policy(slot);
	file_job(slot, notes.domain, notes.now);
	return true;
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
		    !job->budget.since || exhausted_at(job) > notes.now - time_lost(job, notes.now) :
		    !is_dormant(job) || job->node.key > notes.now || !job->node.queued)
		return abandon(&change);
	take_out(&change, &notes);
	run_out(job, &notes);
	conclude(&change, &notes);
	return true;
}

/* The job has had all that its lane owes it. It keeps its CPU. */
__noinline bool end_leg(u32 slot, u32 serial)
{
	struct notes notes;
	struct change change;
	struct job *job;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	job = change.job;
	if (job->state != JOB_LINKED || !job->budget.since ||
	    leg_ends_at(job) > notes.now - time_lost(job, notes.now))
		return abandon(&change);
	withdraw(change.domain, slot, 2, notes.now);
	charge(job, notes.now);
	return conclude(&change, &notes);
}

/* The holder `runner` can run as the job, on `seats`. */
__noinline bool lend_job(u32 slot, u32 serial, s32 runner, u64 seats)
{
	struct notes notes;
	struct change change;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	if (!is_lending(change.job) || change.job->state != JOB_ASLEEP)
		return abandon(&change);
	charge(change.job, notes.now);
	notes.moved = change.job->allowed != seats;
	change.job->allowed = seats;
	lend_to(change.job, runner, &notes);
	return conclude(&change, &notes);
}

/* The holder `runner` can no longer run as the job. */
__noinline bool pause_job(u32 slot, u32 serial, s32 runner)
{
	struct notes notes;
	struct change change;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	if (!is_lending(change.job) || !is_ready(change.job) || change.job->loan.runner != runner)
		return abandon(&change);
	take_out(&change, &notes);
	pause_loan(change.job, &notes);
	return dismiss(&change, &notes);
}

/* The loan ends, as the job's own thread is waking. */
__noinline bool recall_job(u32 slot, u32 serial)
{
	struct notes notes;
	struct change change;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	if (!is_lending(change.job))
		return abandon(&change);
	take_out(&change, &notes);
	end_loan(change.job, &notes);
	return dismiss(&change, &notes);
}

/* The thread may now use `seats`. */
__noinline bool reseat_job(u32 slot, u32 serial, u64 seats)
{
	struct notes notes;
	struct change change;
	struct job *job;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	job = change.job;
	if (job->state == JOB_FREE)
		return abandon(&change);
	withdraw(change.domain, slot, 1, notes.now);
	charge(job, notes.now);
	if (is_lending(job)) {
		keep_seats(job, seats);
	} else {
		notes.moved = true;
		job->allowed = seats;
		if (!(seats & seat_bit(job->seat)))
			unlink_job(change.domain, job, &notes);
	}
	return conclude(&change, &notes);
}

/* The agent has a grant for the next edition. */
__noinline bool grant_job(u32 slot, u32 serial, const struct grant_request *request __arg_nonnull)
{
	struct notes notes;
	struct change change;
	struct job *job;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	job = change.job;
	if (job->state == JOB_FREE || job->domain != request->domain)
		return abandon(&change);
	withdraw(change.domain, slot, 1, notes.now);
	charge(job, notes.now);
	job->admitted_seats = request->seats;
	draft_grant(change.domain, job, &request->grant);
	update_allowance(job);
	return conclude(&change, &notes);
}

/* The job goes to the domain `id`. It goes asleep, so that it is in neither's queues. */
__noinline bool move_job(u32 slot, u32 serial, u32 id)
{
	struct notes notes;
	struct change change;
	struct job *job;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	job = change.job;
	if (job->state == JOB_FREE)
		return abandon(&change);
	take_out(&change, &notes);
	if (is_lending(job))
		end_loan(job, &notes);
	/* As after a lock, its next wake-up is then no release. */
	if (is_ready(job))
		note_sleep(job, true);
	job->state = job->state == JOB_NEW ? JOB_NEW : JOB_ASLEEP;
	job->allowed = job->admitted_seats = 0;
	revoke_grants(job);
	job->seat = MAX_SEATS;
	barrier();
	job->domain = id;
	return dismiss(&change, &notes);
}

__noinline bool untag_job(u32 slot, u32 serial)
{
	struct notes notes;
	struct change change;
	struct job *job;

	if (!begin_change(&change, &notes, slot, serial))
		return false;
	job = change.job;
	if (job->state == JOB_FREE)
		return abandon(&change);
	take_out(&change, &notes);
	if (is_lending(job))
		end_loan(job, &notes);
	job->state = JOB_FREE;
	job->serial++;
	notes.untagged = true;
	ordered(sub, &nr_tags, 1);
	return dismiss(&change, &notes);
}
