/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The agent's programs, which return an errno, and the tracepoints that tell it of new threads.
 *
 * They hold no run-queue lock, so they cannot know whether a thread is asleep. A tag therefore
 * starts as JOB_NEW, and its first job is released when the scheduler next meets the thread.
 */
#pragma once

#include "tasks.bpf.h"
#include "untagged.bpf.h"

/* The first so many threads of a DSQ are looked at in a patrol. A stranded one soon is among them. */
#define PATROL_DEPTH 256

/*
 * Makes a change to a job of the domain `id`, and has that settled. Unlike the ops, these programs can
 * be preempted: see enqueue_changer().
 */
#define change_and_settle(id, change)                       \
	do {                                                \
		struct cpu_state *cpu = cpu_at(this_cpu()); \
                                                            \
		cpu->changer = cpu->current;                \
		if (change)                                 \
			set_alarm(id, clock_now());         \
		cpu->changer = 0;                           \
	} while (0)

static __always_inline int give_slot(struct task_struct *p, const struct tag_request *request)
{
	struct ticket *stored = bpf_task_storage_get(&tickets, p, 0, BPF_LOCAL_STORAGE_GET_F_CREATE);
	struct job *job = job_at(request->slot);
	struct event event = { .time = clock_now(), .tid = p->pid };
	struct ticket ticket = { request->slot, job->serial + 1 };

	if (!stored)
		return ENOMEM;
	prepare_slot(request, seats_in(request->domain, &p->cpus_mask));
	if (tracing)
		trace_tag(job, address_of(p->comm), true);
	trace(&event, TRACED_AFFINITY, job->domain, job->allowed);
	*stored = ticket;
	open_slot(ticket);
	/* Until now a change of affinity, or the thread's exit, would have gone unseen. */
	if (job->allowed != seats_in(job->domain, &p->cpus_mask))
		return EAGAIN;
	return p->flags & PF_EXITING ? ESRCH : 0;
}

SEC("syscall")
int tag_thread(struct tag_request *given)
{
	struct tag_request request = *given;
	struct task_struct *p = bpf_task_from_pid(request.tid);
	struct ticket ticket;
	int error = 0;

	if (!p)
		return ESRCH;
	request.pid = p->tgid;
	ticket = ticket_of(p);
	if (ticket.slot == request.slot) {
		retag(ticket, &request);
		if (tracing)
			trace_tag(job_at(ticket.slot), address_of(p->comm), true);
	} else {
		error = job_at(request.slot)->state == JOB_FREE ? give_slot(p, &request) : EEXIST;
	}
	bpf_task_release(p);
	return error;
}

/* Frees the slot. Its thread may still be held: see llzl_free_thread(). */
SEC("syscall")
int untag_thread(u32 *slot)
{
	const struct job *job = job_at(*slot);

	if (job->state != JOB_FREE)
		change_and_settle(job->domain, untag_job(*slot, job->serial));
	return 0;
}

static __always_inline bool return_to_untagged_work(s32 tid, u32 domain)
{
	if (!requeue_thread(tid, ANY_CPU, untagged_dsq(domain), SLICE))
		return false;
	wake_all_idle_cpus();
	return true;
}

/*
 * Lets go of a thread that has lost its tag. An insertion lands only after ops.enqueue has returned, so
 * the thread may be in no DSQ yet. Then this gives EAGAIN.
 */
SEC("?syscall")
int llzl_free_thread(s32 *given)
{
	s32 tid = *given;
	struct task_struct *p = bpf_task_from_pid(tid);
	bool in_flight, held;
	u32 domain;

	if (!p)
		return 0;
	/* In this order, as a thread goes from the first state to the second. */
	in_flight = is_waiting(p) && dsq_holding(p) == SCX_DSQ_INVALID;
	held = is_held_dsq(dsq_holding(p));
	domain = cpu_at(scx_bpf_task_cpu(p))->domain;
	bpf_task_release(p);
	return (held ? !return_to_untagged_work(tid, domain) : in_flight) ? EAGAIN : 0;
}

__noinline u64 seats_of_task(s32 tid, u32 domain)
{
	struct task_struct *p = bpf_task_from_pid(tid);
	u64 seats;

	if (!p)
		return 0;
	seats = seats_in(domain, &p->cpus_mask);
	bpf_task_release(p);
	return seats;
}

/*
 * Brings a job's seats up to date where it stands. That will not do for one that has none, before or
 * after, since its thread belongs in another DSQ: then this gives ENODEV. It gives EAGAIN if the
 * thread's affinity or domain changed meanwhile.
 */
SEC("syscall")
int reseat_thread(u32 *given)
{
	u32 slot = *given, id = job_at(slot)->domain;
	const struct job *job = job_at(slot);
	u64 seats = seats_of_task(job->tid, id);

	if (!seats || !job->allowed)
		return ENODEV;
	change_and_settle(id, reseat_job(slot, job->serial, seats));
	return job->domain == id && seats == seats_of_task(job->tid, id) ? 0 : EAGAIN;
}

/* Hands a job its grant for the next edition. Gives ESTALE if it has moved to another domain. */
SEC("syscall")
int grant_thread(struct grant_request *given)
{
	struct grant_request request = *given;
	const struct job *job = job_at(request.slot);

	if (job->domain != request.domain)
		return ESTALE;
	change_and_settle(request.domain, grant_job(request.slot, job->serial, &request));
	return 0;
}

/* The domain's next edition is complete, and begins as soon as it may. */
SEC("syscall")
int enact_grants(u32 *id)
{
	return try_edition(*id, true);
}

__noinline bool task_is_asleep(s32 tid)
{
	struct task_struct *p = bpf_task_from_pid(tid);
	bool asleep = !p || !(p->scx.flags & SCX_TASK_QUEUED);

	if (p)
		bpf_task_release(p);
	return asleep;
}

/* Looks for broken invariants in every domain, and in the slots below the one given. */
SEC("syscall")
int patrol(u32 *end)
{
	for_each_below(slot, *end) {
		const struct job *job = job_at(slot);

		if (job->state != JOB_FREE)
			patrol_job(slot, job->serial, is_ready(job) && task_is_asleep(job->tid));
	}
	for_each_below(id, nr_domains)
		patrol_domain(id);
	return 0;
}

/* A thread that has long been in a DSQ for held ones, with no job that would ever have it pulled. */
__noinline s32 find_stranded(u64 dsq)
{
	struct task_struct *p;
	u32 depth = zero;
	s32 found = 0;

	bpf_rcu_read_lock();
	bpf_for_each(scx_dsq, p, dsq, 0) {
		const struct job *job;

		if (depth++ >= PATROL_DEPTH || !is_starving(p))
			break;
		job = job_at(ticket_of(p).slot);
		if (!is_ready(job) && !is_dormant(job)) {
			found = p->pid;
			break;
		}
	}
	bpf_rcu_read_unlock();
	return found;
}

SEC("?syscall")
int llzl_patrol_dsqs(void *unused)
{
	for_each_below(dsq, nr_dsqs()) {
		s32 tid = is_held_dsq(dsq) ? find_stranded(dsq) : 0;

		if (tid && return_to_untagged_work(tid, dsq / DSQ_KINDS))
			report_broken(BROKEN_STRANDED, tid);
	}
	return 0;
}

SEC("tp_btf/sched_process_fork")
int BPF_PROG(child_born, struct task_struct *parent, struct task_struct *child)
{
	struct alert alert = { ALERT_HEIR, parent->pid, child->pid };

	if (job_at(ticket_of(parent).slot)->wishes.flags & WISH_ADOPT)
		bpf_ringbuf_output(&alerts, &alert, sizeof(alert), 0);
	if (has_rules)
		notice(child->pid);
	return 0;
}

/* These are loaded only if there is a configuration file. */

/* An exec renames the thread too, once its new executable is in place. */
SEC("?tp_btf/task_rename")
int BPF_PROG(thread_renamed, struct task_struct *p)
{
	if (!(p->flags & PF_KTHREAD))
		notice(p->pid);
	return 0;
}

/* A negative id stands for all the threads of a process. */
SEC("?tp_btf/cgroup_attach_task")
int BPF_PROG(thread_moved, struct cgroup *to, const char *path, struct task_struct *p, bool all)
{
	notice(all ? -p->tgid : p->pid);
	return 0;
}
