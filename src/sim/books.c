/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The scheduler's own src/bpf/core/job, for the simulator. These are the operations of
 * core/operations.h without their locks and queues. src/sys/books.rs calls them.
 */
#include <stdbool.h>

#define __always_inline inline
#define barrier()
#define WIDE unsigned __int128
#define zero scx_llzl_zero
/* Each thread may run a simulation of its own. */
#define SETTING static _Thread_local

#include "../bpf/core/job/transitions.h"

/* One simulation's tables, which are not limited to a domain's size. */
struct books {
	struct job *jobs;
	struct lane *lanes;
	struct program *program;
	s64 margin;
	bool keeps_allowances;
};

static _Thread_local const struct books *books;
/* Grants never change here, so nothing in it matters. */
static _Thread_local struct domain domain;

static inline struct job *job_at(u32 slot)
{
	return &books->jobs[slot];
}

static inline struct lane *lane_at(const struct domain *domain, u32 seat)
{
	return &books->lanes[seat];
}

static inline struct program *program_of(const struct job *job)
{
	return books->program;
}

static inline s64 own_time(u32 cpu, s64 now)
{
	return now;
}

static struct job *open_books(const struct books *given, u32 slot)
{
	books = given;
	margin = given->margin;
	policy = given->keeps_allowances ? POLICY_LLZL_PLUS : POLICY_LLZL;
	return job_at(slot);
}

void scx_llzl_tag(const struct books *given, const struct tag_request *request,
		  const struct lane_grant *grant)
{
	struct job *job = open_books(given, request->slot);

	*job = (struct job){ .state = JOB_NEW };
	begin_tag(job, request);
	if (grant)
		set_grant(job, grant);
}

void scx_llzl_wake(const struct books *given, u32 slot, struct notes *notes, s64 expiry, u32 site,
		   u32 waker)
{
	struct job *job = open_books(given, slot);

	note_site(job, site);
	wake(job, expiry, waker, notes);
	update_terms(&domain, job, notes);
	heed(job, notes);
}

void scx_llzl_sleep(const struct books *given, u32 slot, struct notes *notes)
{
	struct job *job = open_books(given, slot);

	leave_lane(&domain, job, notes->now);
	finish(job, JOB_ASLEEP, false, notes);
	heed(job, notes);
}

void scx_llzl_charge(const struct books *given, u32 slot, s64 ran)
{
	account(open_books(given, slot), ran);
}

/* How long a ready job may run before it needs a chore. No job has a `since` here. */
s64 scx_llzl_may_run(const struct books *given, u32 slot)
{
	const struct job *job = open_books(given, slot);

	return max(min(exhausted_at(job), leg_ends_at(job)), 0);
}

/* Does that chore, or begins a throttled thread's next period. Returns whether only a leg ended. */
bool scx_llzl_do_chore(const struct books *given, u32 slot, struct notes *notes)
{
	struct job *job = open_books(given, slot);
	bool ends_leg = is_ready(job) && exhausted_at(job) > 0;

	leave_lane(&domain, job, notes->now);
	if (!ends_leg)
		run_out(job, notes);
	update_terms(&domain, job, notes);
	heed(job, notes);
	return ends_leg;
}

void scx_llzl_promote(const struct books *given, u32 slot, s64 now)
{
	struct job *job = open_books(given, slot);

	promote(&domain, job, now, next_promotion(job) <= now);
}

void scx_llzl_give_up(const struct books *given, u32 slot)
{
	give_up(open_books(given, slot));
}
