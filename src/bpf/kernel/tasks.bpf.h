/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * From the kernel's tasks to the core's threads, for both engines. The task's run-queue or wake-up lock
 * is held. Functions that return `bool` say whether a domain must be settled, as in core/threads.h.
 */
#pragma once

#include "locks.bpf.h"
#include "runqueues.bpf.h"
#include "timers.bpf.h"

/* Priorities below this belong to the classes above sched_ext. */
#define FIRST_NORMAL_PRIO 100

struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct ticket);
} tickets SEC(".maps");

/* Slot 0 if the thread is untagged. */
static __always_inline struct ticket ticket_of(struct task_struct *p)
{
	struct ticket *stored = nr_tags ? bpf_task_storage_get(&tickets, p, 0, 0) : NULL;
	struct ticket ticket = stored ? *stored : (struct ticket){};
	struct job *job = job_at(ticket.slot);

	if (!ticket.slot || job->serial != ticket.serial)
		return (struct ticket){};
	/* A thread that execs takes over its leader's id. */
	if (job->tid != p->pid && p->pid == p->tgid && READ_ONCE(job->serial) == ticket.serial)
		job->tid = p->pid;
	return ticket;
}

/* Its slot, and quickly if that is `likely`. */
static __always_inline u32 slot_of(struct task_struct *p, u32 likely)
{
	const struct job *job = job_at(likely);

	return likely && job->tid == p->pid && job->state != JOB_FREE ? likely : ticket_of(p).slot;
}

static __always_inline s64 cpu_time_of(const struct task_struct *p)
{
	return p->se.sum_exec_runtime ?: 1;
}

/* Traces a thread's tag and name: always, or only if the name has changed. */
__noinline int trace_tag(struct job *job __arg_nonnull, u64 comm, bool always)
{
	struct event event = { .time = clock_now(), .tid = job->tid };

	bpf_probe_read_kernel_str(event.name, sizeof(event.name), (void *)comm);
	if (!always && event.name[0] == job->name[0] && event.name[1] == job->name[1])
		return 0;
	__builtin_memcpy(job->name, event.name, sizeof(job->name));
	trace(&event, TRACED_TAG, job->tag.wcet, job->tag.deadline, job->tag.period);
	return 0;
}

/*
 * Newer kernels let a wake-up under scx_rustland_core end on its target CPU, in an interrupt. The
 * thread or the timer that is running there then had no part in it.
 */
static __always_inline bool is_woken_from_here(const struct job *job)
{
	return !job->waking_cpu || job->waking_cpu - 1 == this_cpu();
}

/* A tagged thread is runnable, and if `woke` it is this CPU that is waking it. */
static __noinline bool task_is_runnable(struct task_struct *p, struct ticket ticket, bool woke,
					bool enqueuing)
{
	struct job *job = job_at(ticket.slot);
	struct wake_up wake_up = {};

	/* An exiting thread loses its id before it is done, and could not be pulled by it. */
	if (p->flags & PF_EXITING)
		return untag_job(ticket.slot, ticket.serial);
	if (!is_news(job))
		return false;
	if (tracing)
		trace_tag(job, address_of(p->comm), false);
	if (woke)
		wake_up.site = site_of(p);
	if (woke && is_woken_from_here(job)) {
		wake_up.expiry = running_timer_expiry();
		wake_up.by_thread = !wake_up.expiry && !is_interrupted() &&
				    is_in_system_call(bpf_get_current_task_btf());
		wake_up.has_kernel_lock = wake_up.by_thread && job->contended;
	}
	job->answers =
		job->answers << 1 | (wake_up.by_thread && bpf_get_current_task_btf()->tgid == p->tgid);
	return on_runnable(ticket, wake_up, enqueuing);
}

/* Fills in whom the current thread is going to sleep for. Returns whether there is anyone. */
static __always_inline bool find_holders(struct task_struct *p, struct job *job)
{
	struct found_lock lock;
	s32 *holders;

	find_lock(&lock, job->contended ? job->contended + job->contended_word : 0);
	holders = holders_for(job, p->real_cred->uid.val, lock.word);
	/* Under `exec`, a question about scheduling goes through the supervisor to the agent. */
	if (job->wishes.helpers[0] && is_in_supervised_call(p)) {
		holders[0] = job->wishes.helpers[0];
		holders[1] = job->wishes.helpers[1];
		holders[2] = agent_pid;
		holders[3] = 0;
		return true;
	}
	holders[0] = lock.holder;
	if (!holders[0])
		return false;
#pragma unroll
	for (int index = 1; index < MAX_CHAIN; index++)
		holders[index] = holders[index - 1] ? next_holder(holders[index - 1]) : 0;
	return true;
}

/* The current thread, tagged or not, goes to sleep. Returns one more than a domain to settle, or 0. */
static __noinline u32 task_sleeps(struct task_struct *p, struct ticket ticket, u32 cpu_id, u32 state)
{
	struct job *job = job_at(ticket.slot), *linked = job_at(link_of(cpu_at(cpu_id)));
	bool borrows = is_lending(linked) && linked->loan.runner == p->pid, unsettled = false;
	u32 domain = job->domain;

	if (borrows) {
		struct found_lock lock;

		find_lock(&lock, 0);
		if (lock.holder)
			extend_chain(linked, lock.holder);
		mark_stale(linked);
	}
	if (ticket.slot)
		unsettled = p->flags & PF_EXITING ?
				    untag_job(ticket.slot, ticket.serial) :
				    sleep_job(ticket.slot, ticket.serial, is_forced_to_sleep(p, state),
					      find_holders(p, job));
	if (!borrows)
		return unsettled ? domain + 1 : 0;
	if (unsettled && domain != linked->domain)
		set_alarm(domain, clock_now());
	return linked->domain + 1;
}

/* The seats of a domain that may run jobs and are in `mask`. */
static __always_inline u64 seats_in(u32 id, const struct cpumask *mask)
{
	const struct domain *domain = domain_at(id);
	u64 seats = zero;

	for_each_seat(seat, domain) {
		if (bpf_cpumask_test_cpu(cpu_in(domain, seat), mask))
			seats |= seat_bit(seat);
	}
	return seats & domain->real_time;
}

static __always_inline bool is_waiting(struct task_struct *p)
{
	return p->scx.flags & SCX_TASK_QUEUED && cpu_at(scx_bpf_task_cpu(p))->current != p->pid;
}

__noinline u64 seats_if_waiting(s32 tid, u32 domain)
{
	struct task_struct *p = bpf_task_from_pid(tid);
	u64 seats;

	if (!p)
		return 0;
	seats = is_waiting(p) && !has_own_cpu(job_at(ticket_of(p).slot)) ?
			seats_in(domain, &p->cpus_mask) :
			0;
	bpf_task_release(p);
	return seats;
}

/* The thread's affinity has changed, or migration is disabled for a while. */
static __always_inline void task_changes_cpus(struct task_struct *p, struct ticket ticket)
{
	const struct job *job = job_at(ticket.slot);
	u32 home = job->domain, next = home;

	/* Stay at home if any of it is left, and otherwise take the next domain that will do. */
	for_each_below(offset, nr_domains) {
		u32 id = (home + offset) % nr_domains;

		if (seats_in(id, &p->cpus_mask)) {
			next = id;
			break;
		}
	}
	if (next != home && move_job(ticket.slot, ticket.serial, next))
		set_alarm(home, clock_now());
	if (reseat_job(ticket.slot, ticket.serial, seats_in(next, p->cpus_ptr)))
		set_alarm(next, clock_now());
	if (next != home || seats_in(next, &p->cpus_mask) != job->admitted_seats)
		send_alert(ALERT_AFFINITY, p->pid);
}

/* `p`, of a higher class, has the CPU. These two return when its domain must be settled, or NEVER. */
static __always_inline s64 hold_begins(struct cpu_state *cpu, struct task_struct *p)
{
	bool was_free = cpu->withhold_at == NEVER, has_job;

	if (!(p->flags & PF_KTHREAD) && p->tgid != agent_pid)
		cpu->hold.holder = p->pid;
	/* Interrupt threads and the like are brief, as is a look by our rescuer, so a job keeps its
	 * CPU. */
	has_job = class_arrives(cpu, p->flags & PF_KTHREAD ? kthread_moment() :
				     p->tgid == agent_pid  ? margin >> 1 :
							     0);
	if (was_free)
		cpu->hold.began = cpu->credited;
	return has_job ? cpu->withhold_at : NEVER;
}

static __always_inline s64 hold_ends(struct cpu_state *cpu)
{
	bool must_restore;

	if (cpu->withhold_at == NEVER)
		return NEVER;
	must_restore = class_leaves(cpu);
	cpu->hold.total += cpu->credited - cpu->hold.began;
	cpu->hold.holder = 0;
	return must_restore ? cpu->credited : NEVER;
}

/* A thread that leaves sched_ext or returns while it runs takes or frees its CPU with no switch. */
static __always_inline void task_changes_class(struct task_struct *p, u32 id, bool leaves)
{
	if (!BPF_CORE_READ_BITFIELD_PROBED(p, on_cpu) || (leaves && p->tgid == agent_pid))
		return;
	leaves ? hold_begins(cpu_at(id), p) : hold_ends(cpu_at(id));
	if (nr_tags)
		set_alarm(cpu_at(id)->domain, clock_now());
}

/*
 * The thread leaves sched_ext. If a program has asked for that, a rule may now match it, or the agent
 * may adopt it. Newer kernels have yet to set its policy, so we go by what else could be the cause.
 */
static __always_inline void task_leaves(struct task_struct *p, struct ticket ticket)
{
	struct task_struct *by = bpf_get_current_task_btf();

	if (!has_rules && !(ticket.slot && job_at(ticket.slot)->wishes.flags & WISH_ADOPT))
		return;
	if (p->flags & (PF_KTHREAD | PF_EXITING) || by->flags & PF_KTHREAD || by->tgid == agent_pid)
		return;
	/* Priority inheritance changes no policy. */
	if (bpf_core_field_exists(p->pi_top_task) && p->pi_top_task &&
	    BPF_CORE_READ(p, pi_top_task, prio) < FIRST_NORMAL_PRIO)
		return;
	notice(p->pid);
}

/* Any CPU switches between any two threads. Returns when its domain must be settled, or NEVER. */
static __always_inline s64 tasks_switch(struct task_struct *prev, struct task_struct *next,
					u32 prev_state, bool next_is_spared)
{
	u32 id = this_cpu();
	struct cpu_state *cpu = cpu_at(id);
	s64 due;

	cpu->idle = !next->pid;
	/* PREEMPT_RT can preempt a soft interrupt. */
	if (intruder_on(cpu))
		hand_clock_to(cpu, NO_INTRUDER);
	if (!prev->pid && nr_tags)
		keep_cpu_clocks_true(id);
	/* This also sees a thread that exits in a higher class, whose job is asleep. */
	if (prev_state & STATE_DEAD && nr_tags) {
		struct ticket ticket = ticket_of(prev);

		if (ticket.slot)
			untag_job(ticket.slot, ticket.serial);
	}
	if (next->prio >= FIRST_NORMAL_PRIO)
		return hold_ends(cpu);
	if (next_is_spared)
		return NEVER;
	due = hold_begins(cpu, next);
	evict_local_dsq(id);
	return due;
}
