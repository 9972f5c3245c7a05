/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The agent's programs, which return an errno, and the tracepoints that tell it of new threads.
 *
 * They hold no run-queue lock, so they cannot know whether a thread is asleep. A tag therefore
 * starts as JOB_NEW, and its first job is released when the scheduler next meets the thread.
 */
#pragma once

#include "threads.bpf.h"
#include "untagged.bpf.h"

static __always_inline int give_slot(struct task_struct *p, const struct tag_request *request)
{
	struct ticket *ticket = bpf_task_storage_get(&tickets, p, 0, BPF_LOCAL_STORAGE_GET_F_CREATE);
	struct job *job = job_at(request->slot);
	struct event event = { .time = bpf_ktime_get_ns(), .tid = p->pid };
	u32 serial = job->serial + 1;

	if (!ticket)
		return ENOMEM;
	__builtin_memset(job, 0, sizeof(*job));
	set_tag(job, &request->tag);
	job->tokens = job->tag.wcet;
	job->tid = p->pid;
	job->domain = request->domain;
	job->seat = MAX_SEATS;
	job->state = JOB_NEW;
	job->allowed = seats_in(request->domain, &p->cpus_mask);
	if (tracing)
		trace_tag(job, address_of(p->comm), true);
	trace(&event, TRACED_AFFINITY, job->domain, job->allowed);
	*ticket = (struct ticket){ request->slot, serial };
	__sync_fetch_and_add(&nr_tags, 1);
	__sync_lock_test_and_set(&job->serial, serial);
	/* Until now a change of affinity, or the thread's exit, would have gone unseen. */
	job->allowed = seats_in(job->domain, &p->cpus_mask);
	return p->flags & PF_EXITING ? ESRCH : 0;
}

/* A new tag for a tagged thread holds from its next job. Its token bucket stays as it is. */
static __always_inline int retag(struct task_struct *p, const struct tag_request *request)
{
	struct job *job = job_at(request->slot);
	struct domain_lock *lock = lock_of(job->domain);

	if (!lock)
		return EINVAL;
	bpf_spin_lock(&lock->lock);
	job->tokens += request->tag.wcet - job->tag.wcet;
	set_tag(job, &request->tag);
	bpf_spin_unlock(&lock->lock);
	if (tracing)
		trace_tag(job, address_of(p->comm), true);
	return 0;
}

SEC("syscall")
int tag_thread(struct tag_request *given)
{
	struct tag_request request = *given;
	struct task_struct *p = bpf_task_from_pid(request.tid);
	int error = EEXIST;

	if (!p)
		return ESRCH;
	if (ticket_of(p).slot == request.slot)
		error = retag(p, &request);
	else if (job_at(request.slot)->state == JOB_FREE)
		error = give_slot(p, &request);
	bpf_task_release(p);
	return error;
}

SEC("syscall")
int untag_thread(struct tag_request *request)
{
	const struct job *job = job_at(request->slot);
	struct ticket ticket = { request->slot, job->serial };
	bool held = is_ready(job) || job->state == JOB_PARKED;
	u32 domain = job->domain;
	s32 tid = job->tid;

	if (job->state == JOB_FREE)
		return 0;
	if (job->blocked_on_lock)
		set_lock_holder(ticket.slot, 0);
	change_and_settle(ticket, CHANGE_UNTAG, 0, SPARE_NONE);
	/* The thread has just moved to another domain. */
	if (job->state != JOB_FREE)
		return EAGAIN;
	if (held && !user_engine && requeue_thread(tid, untagged_dsq(domain), SLICE)) {
		for_each_seat(seat, domain_at(domain))
			scx_bpf_kick_cpu(cpu_in(domain_at(domain), seat), SCX_KICK_IDLE);
	}
	return 0;
}

/* These are loaded only if there is a configuration file. */

SEC("?tp_btf/sched_process_fork")
int BPF_PROG(thread_born, struct task_struct *parent, struct task_struct *child)
{
	notice(child->pid);
	return 0;
}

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
