/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * When jobs may not use a CPU: a higher class has it, or untagged work is due its share.
 *
 * A CPU spends credit while it runs jobs and earns it while it does not. Only when the credit is
 * gone is it withheld for turns, so jobs that leave gaps of their own accord never meet one. Turns are
 * put off for up to MAX_DEBT more while that would cost a deadline.
 *
 * Admission leaves the share free in every lane, so turns need not hold up entitled jobs. They do only
 * so that nothing starves behind a very long one.
 */
#pragma once

#include "job/budget.h"
#include "timers.h"
#include "victim.h"

/* Turns begin at ticks. Keeping this much of their rhythm makes up for the rounding. */
#define TURN_CATCH_UP (10 * MSEC)
/* Well within the watchdog's time. Lanes that keep their bounds do not stay busy for so long. */
#define LONGEST_WITHOUT_TURN (3000 * MSEC)

/* Whom a turn gives way to. */
enum turn_kind {
	TURN_NONE,
	TURN_POLITE, /* any job that cannot spare the time */
	TURN_OWED, /* an entitled job */
	TURN_FORCED, /* an entitled job that is due soon */
	TURN_LAST_RESORT, /* nobody */
};

/* TURN divided by the untagged share. */
SETTING s64 turn_interval = 20 * TURN;
/* How much later than its CPU's withholding the untagged work may arrive. */
SETTING s64 turn_delay;

/* Brings the CPU's credit up to now. It has been running jobs, or else has not. */
static inline void update_credit(struct cpu_state *cpu, bool ran_jobs, s64 now)
{
	s64 elapsed = min(now - cpu->credited, MAX_CREDIT + MAX_DEBT);
	/* A turn pays for itself, and earns nothing. */
	u64 earning = max(min(elapsed, now - cpu->turn_ends), 0);

	cpu->credited = now;
	if (ran_jobs)
		cpu->credit = max(cpu->credit - elapsed, -MAX_DEBT);
	else
		cpu->credit = min(cpu->credit + earning * (turn_interval - TURN) / TURN, MAX_CREDIT);
	if (cpu->credit > 0)
		cpu->last_turn = now;
}

/* A turn may have what is left of the job's allowance, or else a small part of its laxity. */
static inline bool can_spare_turn(const struct job *job, s64 now)
{
	s64 spare = laxity(job, now) - max(job->terms.reserve, margin);

	return job->stage == STAGE_LOST || max(spare, laxity(job, now) >> 4) > TURN;
}

/* Forced turns are this far apart on each CPU, so that all of them take no more than one lane's share.
 */
static inline s64 forced_interval(const struct domain *domain)
{
	return turn_interval * domain->nr_seats;
}

static inline bool is_due_soon(const struct domain *domain, const struct job *job, s64 now)
{
	return job->terms.lane_deadline - now <= UNDISTURBED + forced_interval(domain);
}

/* Whether a job that is entitled would be sure of another CPU, with `usable` of them. */
static inline bool has_other_cpu(const struct domain *domain, const struct job *job, u32 usable)
{
	return job->allowed == domain->real_time && count_seats(domain->busy_lanes) <= usable;
}

/* The turn that a CPU which runs `job` owes untagged work. */
static inline enum turn_kind turn_owed(const struct cpu_state *cpu, const struct job *job, s64 now)
{
	const struct domain *domain = domain_at(cpu->domain);
	bool in_debt = cpu->credit <= -MAX_DEBT;

	if (now < cpu->next_turn || cpu->credit > 0 || !(in_debt || can_spare_turn(job, now)))
		return TURN_NONE;
	if (now - cpu->last_turn > LONGEST_WITHOUT_TURN)
		return TURN_LAST_RESORT;
	if (!job->booking.in_lane || has_other_cpu(domain, job, count_seats(domain->usable) - 1))
		return in_debt ? TURN_OWED : TURN_POLITE;
	if (!is_due_soon(domain, job, now) && now - cpu->last_turn >= forced_interval(domain))
		return TURN_FORCED;
	return TURN_NONE;
}

static inline void begin_turn(struct cpu_state *cpu, enum turn_kind kind, s64 now)
{
	cpu->turn_kind = kind;
	cpu->last_turn = now;
	cpu->turn_ends = now + TURN + turn_delay;
	cpu->next_turn = max(cpu->next_turn, now - TURN_CATCH_UP) + turn_interval;
	cpu->turns++;
}

/* Whether a turn must end now, for a job that waits. */
__noinline bool turn_must_end(const struct domain *domain __arg_nonnull, u32 cpu_id, s64 now)
{
	const struct job *job = job_at(queue_first(domain->ready));
	s64 began = cpu_at(cpu_id)->last_turn;
	u32 kind = cpu_at(cpu_id)->turn_kind;

	if (kind == TURN_LAST_RESORT || !domain->ready || !keeps_allowances())
		return false;
	if (kind == TURN_POLITE && is_full(domain) && job->stage != STAGE_PATIENT &&
	    !can_spare_turn(job, began))
		return true;
	for_each_of(rest, domain->busy_lanes) {
		job = job_at(entitled_in(domain, lowest_seat(rest)));
		if (job->state == JOB_WAITING &&
		    !has_other_cpu(domain, job, count_seats(domain->usable)) &&
		    (kind != TURN_FORCED || is_due_soon(domain, job, now)))
			return true;
	}
	return false;
}

/* The CPU has found no untagged work for the rest of its turn. */
static inline void end_turn_early(struct cpu_state *cpu)
{
	s64 now = clock_now();

	if (cpu->turn_ends > now) {
		cpu->turn_ends = now;
		look_again(cpu, now);
	}
}

/*
 * A higher class takes the CPU, and may keep it from its job for `grace`. Returns whether it has one.
 * A step that links one just now reads `withhold_at` after it, so one of the two sees the other.
 */
static inline bool class_arrives(struct cpu_state *cpu, s64 grace)
{
	s64 now = clock_now();

	if (cpu->withhold_at == NEVER)
		update_credit(cpu, false, now);
	cpu->withhold_at = min(cpu->withhold_at, now + grace);
	ordered(add, &cpu->idle, 0);
	return link_of(cpu);
}

/* The higher class has left. Returns whether the CPU must be restored. */
static inline bool class_leaves(struct cpu_state *cpu)
{
	/* Untagged work did not have that time, so it earns no credit. */
	cpu->credited = clock_now();
	cpu->withhold_at = NEVER;
	ordered(add, &cpu->idle, 0);
	return domain_at(cpu->domain)->real_time & ~domain_at(cpu->domain)->usable &
	       seat_bit(cpu->seat);
}
