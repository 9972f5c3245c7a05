/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The trial "twin": ../twin.rs sends a history of events, each a letter, the time and its own numbers.
 * For each "d" this prints the core's decision, and step() carries it out. Threads switch in no time.
 */
#pragma once

#include "dsqs.h"
#include "input.h"

#define TWIN_SLOTS 128

static void print_decision(const struct decision *decision)
{
	static const char *const reasons[] = {
		[REASON_ZERO_LAXITY] = "ZeroLaxity",
		[REASON_VICTIM_LOST] = "VictimLost",
		[REASON_OVERLOAD] = "Overload",
		[REASON_PRIORITY] = "Priority",
	};

	if (decision->verb == DECIDE_WAIT)
		printf("Wait %lld\n", decision->until);
	else if (decision->verb == DECIDE_ASSIGN)
		printf("Assign %u %u\n", decision->job, decision->seat);
	else if (decision->verb == DECIDE_PREEMPT)
		printf("%s %u %u %u\n", reasons[decision->reason], decision->job, decision->seat,
		       decision->victim);
	else
		printf("%s %u\n", decision->verb == DECIDE_LOSE ? "Lose" : "Promote", decision->job);
}

/* A thread's id is its slot, and its CPU clock is the wall's. */
static void follow_links(void)
{
	for (u32 id = 0; id < nr_cpus; id++) {
		if (cpus[id].running && cpus[id].running != link_of(&cpus[id]))
			on_stopping(id, now);
	}
	for (u32 id = 0; id < nr_cpus; id++) {
		u32 slot = link_of(&cpus[id]);

		if (slot != cpus[id].running)
			on_running(id, slot, slot, now, false);
	}
}

static void take_step(void)
{
	step(0, 0, -1);
	follow_links();
}

static void decide_once(void)
{
	struct survey survey = { .decision = { .until = NEVER } };
	struct decision decision = { .until = NEVER };

	expect(!find_chore(&survey, domains, now), "there is a chore before the decision");
	for (const struct job *job = jobs; job < jobs + TWIN_SLOTS && verbose; job++) {
		if (is_ready(job))
			printf("  at %lld job %d: state %u, seat %u of %llx, stage %u, due %lld, "
			       "laxity %lld, lane %d\n",
			       now, job->tid, job->state, job->seat, job->allowed, job->stage, due(job),
			       laxity(job, now), job->booking.in_lane ? job->terms.lane : -1);
	}
	ask_policy(&decision, domains, now);
	print_decision(&decision);
	take_step();
}

static void remove_job(u32 slot)
{
	untag_job(slot, jobs[slot].serial);
	follow_links();
}

static void release_job(u32 slot)
{
	struct tag_request request = { slot, slot, .wishes = { NEVER } };
	struct ticket ticket;

	remove_job(slot);
	ticket = (struct ticket){ slot, jobs[slot].serial + 1 };
	request.tag = read_tag();
	request.wishes.flags = read_number() ? WISH_TRUSTED : 0;
	request.pid = slot;
	programs[slot].pid = 0;
	prepare_slot(&request, read_number());
	jobs[slot].seat = read_number();
	/* The last job was a plain one, so this may have an allowance. */
	jobs[slot].rhythm.top = read_number() ? SITE_OTHERS : SITE_NONE;
	jobs[slot].booking.grant = read_grant();
	open_slot(ticket);
	on_runnable(ticket, (struct wake_up){ read_number(), SITE_OTHERS }, false);
}

static void withhold_cpu(u32 id)
{
	class_arrives(&cpus[id], 0);
	if (domains->usable & seat_bit(id))
		take_step();
}

static void restore_cpu(u32 id)
{
	if (class_leaves(&cpus[id]))
		take_step();
}

static void set_idle(u64 idle)
{
	for (u32 id = 0; id < nr_cpus; id++)
		cpus[id].idle = idle >> id & 1;
}

static void try_twin(void)
{
	char event;

	policy = read_number();
	margin = read_number();
	has_siblings = read_number();
	nr_cpus = read_number();
	load_core(nr_cpus, TWIN_SLOTS);
	domains->usable = domains->real_time = read_number();
	while (scanf(" %c", &event) == 1 && event != '.') {
		now = read_number();
		if (event == 'd')
			decide_once();
		else if (event == '+')
			release_job(read_number());
		else if (event == '-')
			remove_job(read_number());
		else if (event == 'w')
			withhold_cpu(read_number());
		else if (event == 'r')
			restore_cpu(read_number());
		else
			set_idle(read_number());
	}
}
