/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Arithmetic, and the idioms that the verifier needs.
 *
 * The includer provides `bool`, the atomic builtins, READ_ONCE(), barrier(), barrier_var(), `can_loop`,
 * `__always_inline`, `__noinline`, `__arg_nonnull`, and SETTING for what is fixed at the start.
 */
#pragma once

#include "../intf.h"

#define USEC 1000LL
#define MSEC (1000 * USEC)

/* Loops count from here. The verifier cannot tell its value, so it checks one pass, not each. */
u64 zero;

/* Every loop has `can_loop` in its condition: the only kind that 6.12 allows under a spin lock. */
#define for_each_below(index, count) for (u32 index = zero; index < (count) && can_loop; index++)
#define for_each_seat(seat, domain) for_each_below(seat, (domain)->nr_seats)
/* `lowest_seat(rest)` is each seat of `seats` in turn. */
#define for_each_of(rest, seats) for (u64 rest = (seats); rest && can_loop; rest &= rest - 1)

/*
 * `index` as an index that the verifier can see is below `limit`. Unlike barrier_var(), this lets the
 * compiler use the result again.
 */
static inline u32 within(u32 index, u32 limit)
{
	asm("" : "+r"(index));
	return index & (limit - 1);
}

/* `value`, with all that the verifier knew of it forgotten, so that its branches merge again. */
static inline s64 unknown(s64 value)
{
	return value + zero;
}

/*
 * An atomic operation that no other access moves across. One whose result is unused compiles to an
 * instruction that orders nothing on arm64.
 */
#define ordered(operation, pointer, value)                                         \
	({                                                                         \
		__auto_type before = __sync_fetch_and_##operation(pointer, value); \
		barrier_var(before);                                               \
		before;                                                            \
	})

static inline u64 seat_bit(u32 seat)
{
	return 1ULL << (seat & (MAX_SEATS - 1));
}

static inline u32 count_seats(u64 seats)
{
	return __builtin_popcountll(seats);
}

#define DE_BRUIJN 0x03f79d71b4cb0a89ULL
static const u8 seat_by_hash[MAX_SEATS] = { 0,	1,  48, 2,  57, 49, 28, 3,  61, 58, 50, 42, 38,
					    29, 17, 4,	62, 55, 59, 36, 53, 51, 43, 22, 45, 39,
					    33, 30, 24, 18, 12, 5,  63, 47, 56, 27, 60, 41, 37,
					    16, 54, 35, 52, 21, 44, 32, 23, 11, 46, 26, 40, 15,
					    34, 20, 31, 10, 25, 14, 19, 9,  13, 8,  7,	6 };

/* `seats` may not be empty. */
static inline u32 lowest_seat(u64 seats)
{
	/* One multiplication puts a different number at the top for each bit. BPF cannot count bits. */
	return seat_by_hash[(seats & -seats) * DE_BRUIJN >> 58];
}

static inline s64 min(s64 a, s64 b)
{
	return a < b ? a : b;
}

static inline s64 max(s64 a, s64 b)
{
	return a > b ? a : b;
}

static inline s64 distance(s64 a, s64 b)
{
	return max(a - b, b - a);
}
