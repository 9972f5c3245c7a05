/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The job table and the settings, for the plain C files: queue.h, policy.h and job.h. Those use no
 * kernel helper, so a test can compile them for the host.
 */
#pragma once

#include "intf.h"

/*
 * The verifier checks an ordinary function again for each state of its caller, which in nested loops
 * soon takes minutes. It checks an ALONE function once. Such a function may not be called under a
 * spin lock, must return a number, and takes its pointers as GIVEN.
 */
#ifdef __bpf__
#define SETTING const volatile
#define ALONE __noinline
#define GIVEN __arg_nonnull
#else
#define SETTING
#define ALONE static inline
#define GIVEN
#define can_loop 1
#define barrier_var(variable) (void)(variable)
#endif

SETTING u32 policy = POLICY_LLZL_PLUS;
/* The laxity that counts as zero. It covers timer and switch latency. */
SETTING s64 margin;

struct job jobs[MAX_JOBS];

/* Loops count from here. The verifier cannot tell its value, so it checks one pass, not each. */
u64 zero;

/* Every loop has `can_loop` in its condition: the only kind that 6.12 allows under a spin lock. */
#define for_each_seat(seat, domain) for (u32 seat = zero; seat < (domain)->nr_seats && can_loop; seat++)

/* `index` as an index that the verifier can see is below `limit`. */
static inline u32 within(u32 index, u32 limit)
{
	barrier_var(index);
	return index & (limit - 1);
}

static inline struct job *job_at(u32 slot)
{
	return &jobs[within(slot, MAX_JOBS)];
}

static inline u32 linked_to(const struct domain *domain, u32 seat)
{
	return domain->linked[within(seat, MAX_SEATS)];
}

static inline u64 seat_bit(u32 seat)
{
	return 1ULL << (seat & (MAX_SEATS - 1));
}

static inline u32 lowest_seat(u64 seats)
{
	return __builtin_popcountll(~seats & (seats - 1));
}

static inline s64 least(s64 a, s64 b)
{
	return a < b ? a : b;
}

static inline s64 most(s64 a, s64 b)
{
	return a > b ? a : b;
}
