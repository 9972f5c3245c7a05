/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Seeded interleavings. Whatever calls the core runs as a coroutine, which may stall at any lock and
 * before any load or store in the core's tables. The compiler reports those, with
 * -fsanitize-coverage=trace-loads,trace-stores. Time passes only in stalls and between activities.
 *
 * Memory is sequentially consistent here, so a missing barrier does not show.
 */
#pragma once

#include <sanitizer/common_interface_defs.h>
#include <setjmp.h>
#include <ucontext.h>

#include "trial.h"

#define STACK_BYTES (64 * 1024)
#define MAX_LOOPS 1000000

struct context {
	u32 cpu;
	void (*activity)(void); /* NULL between activities */
	s64 resume_at;
	const bool *awaited; /* the lock that it spins on */
	u32 masked; /* interrupts are off */
	bool in_domain_lock;
	u64 kicks, preempting_kicks; /* sent when interrupts are on again */
	u32 loops, preemptions; /* in this activity */
};

struct coroutine {
	struct context context;
	sigjmp_buf place;
	const void *stack;
	size_t stack_bytes;
};

/* What no coroutine runs is never stalled. */
static struct coroutine outside, *current = &outside;
#define self (&current->context)

/* A stall comes once in so many accesses, on average, and is up to so long. */
static u32 stall_spacing;
static s64 longest_stall;
static u32 accesses_to_stall;

static void announce_switch(struct coroutine *to)
{
	current = to;
#if __has_feature(address_sanitizer)
	__sanitizer_start_switch_fiber(NULL, to->stack, to->stack_bytes);
#endif
}

static void finish_switch(void)
{
#if __has_feature(address_sanitizer)
	bool left_outside = current != &outside;

	__sanitizer_finish_switch_fiber(NULL, left_outside ? &outside.stack : NULL,
					left_outside ? &outside.stack_bytes : NULL);
#endif
}

/* swapcontext() would make a system call each time. */
static void switch_to(struct coroutine *to)
{
	if (!sigsetjmp(current->place, false)) {
		announce_switch(to);
		siglongjmp(to->place, 1);
	}
	finish_switch();
}

static void serve(void)
{
	finish_switch();
	for (;;) {
		switch_to(&outside);
		self->loops = self->preemptions = 0;
		self->activity();
		self->activity = NULL;
	}
}

static void create_coroutine(struct coroutine *coroutine)
{
	static ucontext_t start;

	getcontext(&start);
	coroutine->stack = start.uc_stack.ss_sp = malloc(STACK_BYTES);
	coroutine->stack_bytes = start.uc_stack.ss_size = STACK_BYTES;
	makecontext(&start, serve, 0);
	if (!sigsetjmp(outside.place, false)) {
		announce_switch(coroutine);
		setcontext(&start);
	}
	finish_switch();
}

static void stall_for(s64 time)
{
	if (current == &outside)
		return;
	self->resume_at = now + time;
	switch_to(&outside);
}

/* Most stalls only let the others go first. */
static void stall(void)
{
	stall_for(one_in(4) ? between(0, longest_stall) : 0);
}

static void acquire(bool *lock)
{
	if (one_in(2))
		stall();
	for (self->awaited = lock; *lock; stall_for(0)) {
		expect(current != &outside, "a lock was left held");
		tally("contended locks");
	}
	self->awaited = NULL;
	*lock = true;
}

static bool count_loop(void)
{
	expect(current == &outside || self->loops++ < MAX_LOOPS, "a loop does not end");
	return true;
}

#define is_in(table, address) ((size_t)(address) - (size_t)&(table) < sizeof(table))

__attribute__((no_sanitize("address", "undefined"))) static inline void on_access(const void *address)
{
	if (current == &outside)
		return;
	if (!is_in(jobs, address) && !is_in(domains, address) && !is_in(cpus, address) &&
	    !is_in(blocked, address) && !is_in(blocked_places, address) && !is_in(nr_tags, address))
		return;
	if (accesses_to_stall--)
		return;
	accesses_to_stall = roll(2 * stall_spacing);
	stall();
}

#define HOOK(name)                                                                        \
	__attribute__((no_sanitize("address", "undefined"))) void __sanitizer_cov_##name( \
		const void *address)                                                      \
	{                                                                                 \
		on_access(address);                                                       \
	}
#define HOOKS(bytes) HOOK(load##bytes) HOOK(store##bytes)

HOOKS(1)
HOOKS(2)
HOOKS(4)
HOOKS(8)
HOOKS(16)
