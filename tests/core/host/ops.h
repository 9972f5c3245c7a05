/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The host's adapter. It tells the core of threads in the order that src/bpf/kernel/ops.bpf.h and
 * tasks.bpf.h do, and keeps their names. Untagged work simply takes turns.
 */
#pragma once

#include "platform.h"

enum enqueue_flags { WAKEUP = 1, LAST = 2 };

static s32 linked_cpu(const struct job *job)
{
	return job->state == JOB_LINKED ? cpu_in(domain_at(job->domain), job->seat) : -1;
}

static bool is_clear(u32 cpu)
{
	return cpu_at(cpu)->withhold_at == NEVER && !machine.cpus[cpu].local;
}

static void settle_at_dispatch(struct cpu_state *cpu, u32 unsettled)
{
	if (cpu->unsettled && unsettled && cpu->unsettled != unsettled)
		set_alarm(cpu->unsettled - 1, clock_now());
	cpu->unsettled = unsettled ?: cpu->unsettled;
}

static void check_cpu(u32 id, s64 time)
{
	struct cpu_state *cpu = cpu_at(id);

	cpu->retry_at = NEVER;
	settle(cpu->domain, SPARE_NONE);
	if (awaits_job(cpu))
		kick(id);
}

static bool task_is_runnable(const struct thread *thread, struct ticket ticket, bool woke)
{
	return is_news(job_at(ticket.slot)) &&
	       on_runnable(ticket, woke ? thread->wake_up : (struct wake_up){}, true);
}

/* `direct` says that the thread goes next on that CPU, with no enqueue. */
static u32 op_select_cpu(struct thread *thread, bool *direct)
{
	struct ticket ticket = ticket_of(thread);
	struct job *job = job_at(ticket.slot);
	bool unsettled;
	s32 cpu;

	if (!ticket.slot)
		return thread->cpu;
	job->owes_settling = unsettled = task_is_runnable(thread, ticket, true);
	cpu = linked_cpu(job);
	*direct = cpu == this_cpu() && !unsettled && is_clear(cpu) && may_use(thread, cpu);
	return cpu < 0 ? thread->cpu : cpu;
}

static enum place enqueue_job(const struct job *job, s32 here, u32 flags)
{
	s32 linked = linked_cpu(job);

	if (linked == here && flags & WAKEUP && is_clear(here))
		return LOCAL;
	if (linked >= 0 && (linked != here || here != this_cpu() || flags))
		kick(linked);
	else if (linked >= 0)
		look_again(cpu_at(here), clock_now() + RETRY);
	return HELD;
}

/* Returns where the thread is to go. */
static enum place op_enqueue(struct thread *thread, u32 flags)
{
	struct ticket ticket = ticket_of(thread);
	struct job *job = job_at(ticket.slot);
	u32 lender = blocked_places ? on_holder_waiting(thread->tid) : 0;

	if (ticket.slot) {
		bool unsettled = task_is_runnable(thread, ticket, flags & WAKEUP);

		if (__sync_lock_test_and_set(&job->owes_settling, false) || unsettled)
			settle(job->domain, (struct spared){ ticket.slot, -1 });
	}
	if (lender)
		settle(lender - 1, (struct spared){ ticket.slot, -1 });
	if (ticket.slot && is_held(job) && job->serial == ticket.serial)
		return enqueue_job(job, thread->cpu, flags);
	return UNTAGGED;
}

static struct thread *pull(struct thread *thread, u32 cpu)
{
	if (!thread || (thread->place != HELD && thread->place != UNTAGGED) || !may_use(thread, cpu))
		return NULL;
	thread->place = IN_FLIGHT;
	thread->cpu = cpu;
	return thread;
}

static struct thread *dispatch_job(u32 id, struct thread *prev, u32 own)
{
	struct cpu_state *cpu = cpu_at(id);
	u32 linked = link_of(cpu);
	struct thread *next;

	if (!linked)
		return NULL;
	if (prev && account_of(cpu, own, prev->tid) == linked) {
		on_run(id, own, prev->tid, cpu_time_of(prev));
		return prev;
	}
	next = pull(thread_of(runner_of(job_at(linked))), id);
	if (next)
		return next;
	mark_stale(job_at(linked));
	look_again(cpu, clock_now() + (is_lending(job_at(linked)) ? RETRY / 4 : RETRY));
	return NULL;
}

/* Returns the thread to run, which may be `prev`. That is NULL if it cannot run on. */
static struct thread *op_dispatch(u32 id, struct thread *prev)
{
	struct cpu_state *cpu = cpu_at(id);
	u32 own = prev ? ticket_of(prev).slot : 0, unsettled = cpu->unsettled;
	struct thread *next;

	if (cpu->timer_failed)
		restart_timer();
	if (unsettled) {
		cpu->unsettled = 0;
		if (domain_at(unsettled - 1)->alarm < clock_now() - RETRY)
			sound_alarm(unsettled - 1, clock_now(), (struct spared){ .cpu = id });
		else
			settle(unsettled - 1, (struct spared){ .cpu = id });
	}
	next = dispatch_job(id, prev, own);
	if (next)
		return next;
	if (own && (is_held(job_at(own)) || is_asleep(job_at(own))))
		prev = NULL;
	if (prev && cpu->running != own)
		on_run(id, own, prev->tid, cpu_time_of(prev));
	next = pull(first_untagged(id), id) ?: prev;
	if (!next && nr_tags)
		end_turn_early(cpu);
	return next;
}

static void op_running(struct thread *thread)
{
	on_running(thread->cpu, ticket_of(thread).slot, thread->tid, cpu_time_of(thread), false);
}

static void op_stopping(struct thread *thread)
{
	on_stopping(thread->cpu, cpu_time_of(thread));
}

static s32 lock_holder(const struct thread *thread)
{
	const struct thread *owner = thread && thread->awaited ? thread->awaited->owner : NULL;

	return owner && owner != thread ? owner->tid : 0;
}

static bool find_holders(const struct thread *thread, struct job *job)
{
	s32 holder = lock_holder(thread);

	if (!holder)
		return false;
	for (u32 index = 0; index < MAX_CHAIN; index++, holder = lock_holder(thread_of(holder)))
		job->loan.holders[index] = holder;
	return true;
}

static u32 task_sleeps(const struct thread *thread, struct ticket ticket)
{
	struct job *job = job_at(ticket.slot), *linked = job_at(link_of(cpu_at(thread->cpu)));
	bool borrows = is_lending(linked) && linked->loan.runner == thread->tid, unsettled = false;
	u32 domain = job->domain;

	if (borrows) {
		s32 next = lock_holder(thread);

		if (next)
			extend_chain(linked, next);
		mark_stale(linked);
	}
	if (ticket.slot)
		unsettled = on_sleep(ticket, find_holders(thread, job));
	if (!borrows)
		return unsettled ? domain + 1 : 0;
	if (unsettled && domain != linked->domain)
		set_alarm(domain, clock_now());
	return linked->domain + 1;
}

static void op_quiescent(struct thread *thread)
{
	if (nr_tags)
		settle_at_dispatch(cpu_at(thread->cpu), task_sleeps(thread, ticket_of(thread)));
}

static void op_yield(struct thread *thread)
{
	struct ticket ticket = ticket_of(thread);

	if (ticket.slot && on_yield(ticket))
		settle_at_dispatch(cpu_at(thread->cpu), job_at(ticket.slot)->domain + 1);
}

/* Returns whether the thread's slice is over. */
static bool op_tick(struct thread *thread)
{
	u32 id = thread->cpu, own = ticket_of(thread).slot;
	struct cpu_state *cpu = cpu_at(id);

	on_run(id, own, thread->tid, cpu_time_of(thread));
	if (job_needs_attention(cpu, cpu->credit <= 0 && first_untagged(id)) ||
	    domain_at(cpu->domain)->alarm < clock_now() - RETRY)
		settle_at_dispatch(cpu, cpu->domain + 1);
	return cpu->unsettled || cpu->timer_failed || !cpu->runs_job || link_of(cpu) != cpu->running;
}

static void op_set_cpumask(struct thread *thread)
{
	struct ticket ticket = ticket_of(thread);
	u32 home = job_at(ticket.slot)->domain;
	u32 next = seats_in(home, thread->affinity) ? home : (home + 1) % nr_domains;

	if (!seats_in(next, thread->affinity))
		next = home;
	if (!ticket.slot)
		return;
	if (next != home && stop_job(ticket.slot, ticket.serial, STOP_MOVE, next))
		set_alarm(home, clock_now());
	if (revise_job(ticket.slot, ticket.serial, REVISE_SEATS, seats_in(next, thread->affinity), 0))
		set_alarm(next, clock_now());
}

/* The CPU switches to a higher class if it is `taken`, or else to a thread or to none. */
static void op_switch(u32 id, bool taken, bool idle)
{
	struct cpu_state *cpu = cpu_at(id);
	s64 due = NEVER;

	cpu->idle = idle;
	if (taken && class_arrives(cpu, one_in(2) ? kthread_moment() : 0))
		due = cpu->withhold_at;
	if (!taken && cpu->withhold_at != NEVER && class_leaves(cpu))
		due = cpu->credited;
	if (due != NEVER && nr_tags)
		set_alarm(cpu->domain, due);
	if (cpu->unsettled) {
		set_alarm(cpu->unsettled - 1, clock_now());
		cpu->unsettled = 0;
	}
}
