/* SPDX-License-Identifier: GPL-2.0-only */
/* The agent, as far as it calls the programs in src/bpf/kernel/agent.bpf.h. */
#pragma once

#include "dsqs.h"

#define SLOTS (THREADS + 1)

static u32 slot_held_by(struct thread *thread)
{
	return ticket_of(&thread->task).slot;
}

/* Slots are used again at once, so that stale tickets meet new tags. */
static u32 free_slot(void)
{
	u32 slot = 1;

	while (jobs[slot].state != JOB_FREE)
		slot++;
	return slot;
}

static void give_tag(struct thread *thread, struct wishes wishes)
{
	struct tag_request request = { .slot = slot_held_by(thread) ?: free_slot(),
				       .tid = thread->task.pid,
				       .domain = cpus[any_of(affinity_of(thread))].domain,
				       .tag = thread->tag,
				       .wishes = wishes };

	say("thread %d is tagged in slot %u", request.tid, request.slot);
	expect(!tag_thread(&request), "thread %d cannot be tagged", request.tid);
}

static void take_tag(struct thread *thread)
{
	u32 slot = slot_held_by(thread);

	if (!slot)
		return;
	thread->promised = thread->promised_from = 0;
	untag_thread(&slot);
	while (llzl_free_thread(&thread->task.pid) == EAGAIN && count_loop())
		stall_for(USEC);
}

/* A thread that is in another domain refuses it. */
static void give_grant(struct thread *thread, u32 domain, struct lane_grant grant)
{
	struct grant_request request = { .slot = slot_held_by(thread),
					 .domain = domain,
					 .seats = seats_among(domain, affinity_of(thread)),
					 .grant = grant };

	if (request.slot && !grant_thread(&request))
		say("thread %d is granted %lld in lane %u and %lld in lane %u", thread->task.pid,
		    grant.legs[0].budget, grant.legs[0].lane, grant.legs[1].budget, grant.legs[1].lane);
}

static void end_edition(u32 domain)
{
	enact_grants(&domain);
}

static void send_patrol(void)
{
	patrol(&(u32){ SLOTS });
	tally("patrols");
}
