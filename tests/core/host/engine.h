/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Who goes next. Each CPU has a context for its timer and one for the rest of the kernel, and the agent
 * has one on any CPU. As on a kernel, the agent can be interrupted by both, and a timer by wake-ups and
 * ticks, unless interrupts are off. CPUs go in any order.
 */
#pragma once

#include "checks.h"
#include "kernel.h"

#define POLL (50 * USEC)
#define MAX_MOVES_AT_ONCE 1000000

static struct coroutine kernels[CPUS], timer_contexts[CPUS], agent;

/* The agent's next activity. */
static struct errand {
	void (*activity)(void);
	s64 at;
} errand;

struct move {
	s64 at;
	struct coroutine *who;
	void (*activity)(void); /* NULL to go on */
	u32 rivals;
};

static void consider(struct move *best, s64 at, struct coroutine *who, void (*activity)(void))
{
	at = max(at, now);
	if (at < best->at)
		*best = (struct move){ at, who, activity, 1 };
	else if (at == best->at && at != NEVER && one_in(++best->rivals))
		*best = (struct move){ at, who, activity, best->rivals };
}

/* Returns whether it has an activity under way. */
static bool consider_going_on(struct move *best, struct coroutine *who)
{
	const struct context *context = &who->context;

	if (context->activity && !(context->awaited && *context->awaited))
		consider(best, context->resume_at, who, NULL);
	return context->activity;
}

static void consider_timer(struct move *best, u32 id)
{
	s64 polled = cpus[0].timer_at;

	if (!polled_timers)
		consider(best, machine.cpus[id].timer_at, &timer_contexts[id], fire_timer);
	else if (id < 2 && polled != NEVER)
		consider(best, polled + (POLL - polled % POLL) % POLL, &timer_contexts[id],
			 poll_timers);
}

static void consider_cpu(struct move *best, u32 id)
{
	const struct cpu *cpu = &machine.cpus[id];
	struct thread *sleeper, *thread = cpu->thread;
	bool has_agent = agent.context.cpu == id, in_timer;

	if (consider_going_on(best, &kernels[id]))
		return;
	in_timer = consider_going_on(best, &timer_contexts[id]);
	if (has_agent && !in_timer && !consider_going_on(best, &agent))
		consider(best, errand.at, &agent, errand.activity);
	if (timer_contexts[id].context.masked || (has_agent && agent.context.masked))
		return;
	sleeper = next_to_wake(id);
	if (sleeper)
		consider(best, sleeper->wake_at, &kernels[id], wake_sleeper);
	if (thread)
		consider(best, cpu->tick_at, &kernels[id], tick);
	if (in_timer)
		return;
	consider_timer(best, id);
	consider(best, cpu->class_changes_at, &kernels[id], change_class);
	if (cpu->must_schedule)
		consider(best, now, &kernels[id], schedule);
	else if (thread)
		consider(best, now + thread->work_ends - time_run(thread), &kernels[id], run_thread);
}

static bool is_under_way(void)
{
	for (u32 id = 0; id < nr_cpus; id++) {
		if (kernels[id].context.activity || timer_contexts[id].context.activity)
			return true;
	}
	return agent.context.activity;
}

/* Runs until the machine is at rest at `end`, or just after. */
static void run_until(s64 end)
{
	for (u32 moves = 0;; moves++) {
		struct move move = { NEVER };

		for (u32 id = 0; id < nr_cpus; id++)
			consider_cpu(&move, id);
		expect(move.at != NEVER || !is_under_way(), "the machine is deadlocked");
		expect(moves < MAX_MOVES_AT_ONCE, "the machine never comes to rest");
		if (move.at > now && !is_under_way()) {
			if (now >= end)
				return;
			check_at_rest(min(move.at, end) - now);
			moves = 0;
			if (move.at > end) {
				now = end;
				return;
			}
		}
		now = move.at;
		if (move.activity)
			move.who->context.activity = move.activity;
		switch_to(move.who);
		if (move.who == &agent && !agent.context.activity)
			agent.context.cpu = any_of(all_cpus());
	}
}

/* A machine with no threads, whose domains have `seats` CPUs. */
static void boot(u32 count, u32 seats)
{
	now = BEGINNING;
	load_scheduler(count, seats, SLOTS);
	lasted = (struct lasted){};
	errand = (struct errand){ .at = NEVER };
	agent.context.cpu = accesses_to_stall = 0;
	for (u32 id = 0; id < CPUS; id++)
		kernels[id].context.cpu = timer_contexts[id].context.cpu = id;
}

static void create_coroutines(void)
{
	create_coroutine(&agent);
	for (u32 id = 0; id < CPUS; id++) {
		create_coroutine(&kernels[id]);
		create_coroutine(&timer_contexts[id]);
	}
}
