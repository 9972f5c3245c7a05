/* SPDX-License-Identifier: GPL-2.0-only */
/* The trial "races": everything happens at once, and checks.h must hold throughout. */
#pragma once

#include "engine.h"

#define PATROL_INTERVAL (10 * MSEC)

static s64 next_patrol;

/* Half of the trials are llzl-plus's, since it has most of the rules. */
static u32 any_policy(void)
{
	return one_in(2) ? POLICY_LLZL_PLUS : between(POLICY_LLZL, POLICY_EDF);
}

/* A tag that uses up to `percent` of a CPU. */
static struct tag any_tag(u32 percent)
{
	s64 period = between(2, 12) * MSEC / 2;
	s64 wcet = between(period * percent / 300, period * percent / 100);

	return (struct tag){ wcet, one_in(2) ? period : between((wcet + period) / 2, period), period };
}

static struct wishes any_wishes(void)
{
	return (struct wishes){ .cap = one_in(4) ? between(0, MSEC) : 1000 * MSEC, .flags = roll(8) };
}

/* It need not be one that admission could prove. */
static struct lane_grant any_grant(const struct tag *tag, u64 seats)
{
	s64 laxity = tag->deadline - tag->wcet, first = between(1, tag->wcet);
	struct lane_grant grant = { between(0, laxity), tag->period };

	if (!seats || !keeps_allowances() || one_in(3))
		return grant;
	grant.legs[0] = (struct leg){ tag->wcet, tag->deadline, grant.limit, any_of(seats) };
	if (one_in(3)) {
		grant.legs[1] = grant.legs[0];
		grant.legs[0] = (struct leg){ first, first + margin, 0, any_of(seats) };
	}
	return grant;
}

static void grant_anything(u32 domain)
{
	for_each_thread(thread) {
		if (one_in(2))
			give_grant(thread, domain,
				   any_grant(&thread->tag, seats_among(domain, affinity_of(thread))));
	}
	end_edition(domain);
}

static void patrol_when_due(void)
{
	if (now < next_patrol)
		return;
	send_patrol();
	next_patrol = now + PATROL_INTERVAL;
}

/* Whoever was held up with the old ticket meanwhile must not touch the slot's next job. */
static void pass_slot_on(struct thread *from, struct thread *to)
{
	struct ticket stale = ticket_of(&from->task);

	take_tag(from);
	give_tag(to, any_wishes());
	if (stale.slot && untag_job(stale.slot, stale.serial))
		set_alarm(jobs[stale.slot].domain, now);
	expect(slot_held_by(to), "a stale ticket has untagged thread %d", to->task.pid);
}

static void churn(void)
{
	struct thread *thread = &machine.threads[roll(machine.nr_threads)];

	switch (roll(8)) {
	case 0:
		if (one_in(2))
			take_tag(thread);
		else
			pass_slot_on(thread, &machine.threads[roll(machine.nr_threads)]);
		break;
	case 1:
		thread->tag = any_tag(60);
		/* fall through */
	case 2:
	case 3:
		give_tag(thread, any_wishes());
		break;
	case 4:
	case 5:
		set_affinity(thread, one_in(2) ? all_cpus() : between(1, all_cpus()));
		break;
	default:
		grant_anything(roll(nr_domains));
	}
	patrol_when_due();
	errand.at = in_grains(now + between(0, 2 * MSEC)) + machine.grain;
}

static void try_races(void)
{
	u32 count = between(1, CPUS), threads = between(count + 1, 3 * count + 2);
	u32 percent = min(between(60, 220) * count / threads, 80);
	bool has_locks = one_in(3);

	boot(count, one_in(4) ? (count + 1) / 2 : count);
	policy = any_policy();
	margin = between(1, 3) * 100 * USEC;
	has_siblings = one_in(5);
	tracing = !one_in(4);
	stall_spacing = 8 << roll(6);
	longest_stall = stall_spacing * 40 << roll(3);
	machine.grain = one_in(4) ? USEC : 125 * USEC << roll(2);
	polled_timers = one_in(6);
	machine.needs_cpu_release = one_in(2);
	machine.timer_failures = one_in(4) ? 20 : 0;
	say("policy %u, %u cpus, %u domains, polled %d", policy, count, nr_domains, polled_timers);
	/* The first CPU is kept for untagged work. */
	if (domains->nr_seats > 1 && one_in(5))
		domains->usable = domains->real_time = domains->eligible &= ~1;
	for (u32 id = 0; id < count; id++) {
		machine.cpus[id].class_changes_at = one_in(3) ? now + between(0, 5 * MSEC) : NEVER;
		/* Untagged work is soon due its turns. */
		cpus[id].credited = cpus[id].last_turn = now;
		cpus[id].credit = -between(0, MAX_DEBT);
	}
	while (machine.nr_threads < threads) {
		enum habit habit = has_locks && one_in(2) ? LOCKS : roll(ERRATIC + 1);
		struct thread *thread = spawn(any_tag(percent), habit, now + between(1, 4) * MSEC / 2);

		if (!one_in(6))
			give_tag(thread, any_wishes());
	}
	if (one_in(4))
		spawn_kthread(any_tag(5), now + MSEC);
	else if (one_in(3))
		spawn_caller(any_tag(percent), now + MSEC);
	for (u32 id = 0; id < nr_domains; id++)
		grant_anything(id);
	next_patrol = now;
	errand = (struct errand){ churn, now };
	run_until(now + 60 * MSEC);
	for (u32 id = 0; id < count; id++) {
		for (u64 turn = 0; turn < cpus[id].turns; turn++)
			tally("turns");
	}
}
