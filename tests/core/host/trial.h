/* SPDX-License-Identifier: GPL-2.0-only */
/* One seed's trial: its clock, its dice, its tallies and its failure. */
#pragma once

#include "shipped.h"

/* Not 0, which the core takes for "no time". */
#define BEGINNING (10000 * MSEC)

static u64 seed, dice;
static s64 now;
static bool verbose;

/* SplitMix64. */
static u64 roll(u64 sides)
{
	u64 value = dice += 0x9e3779b97f4a7c15;

	value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
	value = (value ^ value >> 27) * 0x94d049bb133111eb;
	return (value ^ value >> 31) % sides;
}

static s64 between(s64 low, s64 high)
{
	return low + roll(high - low + 1);
}

static bool one_in(u32 count)
{
	return count && !roll(count);
}

#define say(format, ...)                                                                           \
	do {                                                                                       \
		if (verbose)                                                                       \
			printf("%10.3f us  " format "\n", (now - BEGINNING) / 1e3, ##__VA_ARGS__); \
	} while (0)

__attribute__((noreturn, format(printf, 1, 2))) static void fail(const char *format, ...)
{
	va_list values;

	fflush(stdout);
	fprintf(stderr, "seed %llu, at %.3f us: ", seed, (now - BEGINNING) / 1e3);
	va_start(values, format);
	vfprintf(stderr, format, values);
	va_end(values);
	fputc('\n', stderr);
	_Exit(1);
}

#define expect(condition, ...) ((condition) ? (void)0 : fail(__VA_ARGS__))

/* What the trials have come across, so that a test can tell that they reach what it is about. */
static struct {
	const char *name;
	u64 count;
} tallies[64];

/* Names are told apart by their addresses, and the reader adds up those that repeat. */
static void tally(const char *name)
{
	u32 index = 0;

	while (tallies[index].name && tallies[index].name != name)
		index++;
	tallies[index].name = name;
	tallies[index].count++;
}

static void print_tallies(void)
{
	for (u32 index = 0; tallies[index].name; index++)
		printf("%llu %s\n", tallies[index].count, tallies[index].name);
}
