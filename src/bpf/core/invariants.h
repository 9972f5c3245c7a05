/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * States that cannot happen. A patrol looks for them every few seconds, and counts, reports and
 * repairs what it finds. A job is briefly out of place during a change, so it must be found so twice.
 */
#pragma once

#include "steps.h"

/* No timer is this late unless it has been lost. */
#define ALARM_OVERDUE (1000 * MSEC)

u32 broken_invariants;

static __always_inline void report_broken(enum alert_kind kind, s32 tid)
{
	ordered(add, &broken_invariants, 1);
	send_alert(kind, tid);
}

/* What is wrong with a job, or 0. Needs the domain's lock. */
static inline u32 fault_of(const struct domain *domain, u32 slot, bool thread_sleeps)
{
	const struct job *job = job_at(slot);

	if (is_unfiled(job, TREE_DOMAIN) || is_unfiled(job, TREE_LANE))
		return BROKEN_UNFILED;
	if ((job->node.queued && (is_asleep(job) || job->state == JOB_LINKED)) ||
	    (job->booking.in_lane && !is_ready(job)))
		return BROKEN_FILED;
	if (job->state == JOB_LINKED && linked_to(domain, job->seat) != slot)
		return BROKEN_LINK;
	return thread_sleeps && is_ready(job) && !is_lending(job) ? BROKEN_ASLEEP : 0;
}

/* `thread_sleeps` is what the platform says of the job's thread. */
__noinline int patrol_job(u32 slot, u32 serial, bool thread_sleeps)
{
	struct notes notes;
	struct change change;
	struct job *job;
	u32 fault;

	if (!begin_change(&change, &notes, slot, serial))
		return 0;
	job = change.job;
	fault = fault_of(change.domain, slot, thread_sleeps);
	if (!fault || !job->suspect) {
		job->suspect = fault;
		return abandon(&change);
	}
	job->suspect = false;
	withdraw(change.domain, slot, 2, notes.now);
	if (job->state == JOB_LINKED && linked_to(change.domain, job->seat) == slot)
		set_link(change.domain, job->seat, 0);
	if (is_ready(job))
		job->state = fault == BROKEN_ASLEEP ? JOB_ASLEEP : JOB_WAITING;
	end_change(change.domain);
	unlock(change.held);
	report_broken(fault, job->tid);
	file_job(slot, notes.domain, notes.now);
	tell_policy(slot);
	return set_alarm(notes.domain, notes.now);
}

/* Frees a seat whose job does not know of it. */
__noinline int patrol_seat(u32 id, u32 seat)
{
	struct domain_lock *held = lock_of(id);
	struct domain *domain = domain_at(id);
	const struct job *job;
	bool broken;

	if (!held)
		return 0;
	lock(held);
	job = job_at(linked_to(domain, seat));
	broken = linked_to(domain, seat) ?
			 job->state != JOB_LINKED || job->seat != seat || job->domain != id :
			 domain->occupied & seat_bit(seat);
	if (broken) {
		set_link(domain, seat, 0);
		end_change(domain);
	}
	unlock(held);
	if (!broken)
		return 0;
	report_broken(BROKEN_LINK, job->tid);
	kick(cpu_in(domain, seat));
	return set_alarm(id, clock_now());
}

__noinline int patrol_domain(u32 id)
{
	struct domain_lock *held = lock_of(id);
	struct domain *domain = domain_at(id);
	s64 now = clock_now();
	bool overdue;

	for_each_seat(seat, domain)
		patrol_seat(id, seat);
	if (!held)
		return 0;
	lock(held);
	overdue = domain->alarm < now - ALARM_OVERDUE;
	if (overdue) {
		/* Its timer counts as set, and would never be set again. */
		cpu_at(domain->alarm_timer)->timer_at = NEVER;
		domain->alarm = NEVER;
	}
	unlock(held);
	if (!overdue)
		return 0;
	report_broken(BROKEN_ALARM, 0);
	return set_alarm(id, now);
}
