/* SPDX-License-Identifier: GPL-2.0-only */
/* What the agent asks of the core, as src/bpf/kernel/agent.bpf.h passes it on. */
#pragma once

#include "ops.h"

#define SLOTS (THREADS + 1)

/* Slots are used again at once, so that stale tickets meet new tags. */
static u32 free_slot(void)
{
	u32 slot = 1;

	while (jobs[slot].state != JOB_FREE)
		slot++;
	return slot;
}

static void tag_thread(struct thread *thread, struct wishes wishes)
{
	struct ticket ticket = ticket_of(thread);
	struct tag_request request = { .slot = ticket.slot ?: free_slot(),
				       .tid = thread->tid,
				       .domain = cpus[any_of(thread->affinity)].domain,
				       .tag = thread->tag,
				       .wishes = wishes };

	say("thread %d is tagged in slot %u", thread->tid, request.slot);
	if (ticket.slot) {
		retag(ticket, &request);
		return;
	}
	ticket = (struct ticket){ request.slot, jobs[request.slot].serial + 1 };
	prepare_slot(&request, seats_in(request.domain, thread->affinity));
	thread->ticket = ticket;
	open_slot(ticket);
}

static void untag_thread(struct thread *thread)
{
	struct ticket ticket = ticket_of(thread);

	if (!ticket.slot)
		return;
	thread->promised = thread->promised_from = 0;
	if (on_untag(ticket))
		set_alarm(jobs[ticket.slot].domain, clock_now());
	while (thread->runnable && cpus[thread->cpu].current != thread->tid &&
	       (thread->place == IN_FLIGHT || thread->place == RUNNING))
		stall_for(USEC);
	if (thread->place == HELD)
		thread->place = UNTAGGED;
}

static void grant_thread(const struct thread *thread, u32 domain, struct lane_grant grant)
{
	struct ticket ticket = ticket_of(thread);
	struct job *job = job_at(ticket.slot);

	if (!ticket.slot || job->domain != domain)
		return;
	say("thread %d is granted %lld in lane %u and %lld in lane %u", thread->tid,
	    grant.legs[0].budget, grant.legs[0].lane, grant.legs[1].budget, grant.legs[1].lane);
	job->offer = grant;
	job->offer_domain = domain;
	if (revise_job(ticket.slot, ticket.serial, REVISE_GRANT, 0, 0))
		set_alarm(domain, clock_now());
}

static void enact_grants(u32 domain)
{
	try_edition(domain, true);
}

static void patrol(void)
{
	for (u32 slot = 1; slot < SLOTS; slot++) {
		const struct job *job = job_at(slot);

		if (job->state != JOB_FREE)
			patrol_job(slot, job->serial, is_ready(job) && !thread_of(job->tid)->runnable);
	}
	for (u32 id = 0; id < nr_domains; id++)
		patrol_domain(id);
	tally("patrols");
}
