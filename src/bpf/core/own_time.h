/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Each CPU's *own time*: a clock that stands still while something takes the CPU from a tagged thread
 * without a switch. Jobs are charged by it. Most kernels' CPU clocks run on in an interrupt.
 *
 * It is one word, so that any CPU can read it. The low bits say what has stopped it, and the rest is
 * the time that it shows. While it runs, the rest is how far it is behind.
 */
#pragma once

#include "table.h"

enum intruder { NO_INTRUDER, HARD_INTERRUPT, SOFT_INTERRUPT, OUR_DECISIONS };

#define INTRUDER_BITS 3LL

static inline s64 own_time(u32 cpu, s64 now)
{
	s64 word = READ_ONCE(cpu_at(cpu)->own_time);

	return word & INTRUDER_BITS ? word & ~INTRUDER_BITS : now - word;
}

static inline enum intruder intruder_on(const struct cpu_state *cpu)
{
	return cpu->own_time & INTRUDER_BITS;
}

/* Whether this CPU runs a tagged thread, which has no part in what it is doing. */
static inline bool is_interrupted(void)
{
	enum intruder intruder = intruder_on(cpu_at(this_cpu()));

	return intruder == HARD_INTERRUPT || intruder == SOFT_INTERRUPT;
}

/* The same sum stops the clock and starts it. */
static __always_inline void hand_clock_to(struct cpu_state *cpu, enum intruder intruder)
{
	cpu->own_time = ((clock_now() & ~INTRUDER_BITS) - (cpu->own_time & ~INTRUDER_BITS)) | intruder;
}

/* Intruders nest, and only the outermost counts. */
__noinline int intrusion_begins(u32 intruder)
{
	struct cpu_state *cpu = cpu_at(this_cpu());

	if (cpu->running && !intruder_on(cpu))
		hand_clock_to(cpu, intruder);
	return 0;
}

__noinline int intrusion_ends(u32 intruder)
{
	struct cpu_state *cpu = cpu_at(this_cpu());

	if (intruder_on(cpu) == intruder)
		hand_clock_to(cpu, NO_INTRUDER);
	return 0;
}

/* Does work of ours that may be for other threads. Most of the time it needs no call. */
#define off_the_books(work)                                           \
	do {                                                          \
		if (cpu_at(this_cpu())->running)                      \
			intrusion_begins(OUR_DECISIONS);              \
		work;                                                 \
		if (intruder_on(cpu_at(this_cpu())) == OUR_DECISIONS) \
			intrusion_ends(OUR_DECISIONS);                \
	} while (0)
