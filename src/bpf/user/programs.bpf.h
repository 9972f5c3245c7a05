/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The user engine's side. scx_rustland_core is the sched_ext scheduler, and it can neither preempt
 * nor say when a thread blocks. These programs watch threads from tracepoints instead of ops, keep
 * the same job table, and carry out the decisions that Rust makes.
 */
#pragma once

#include "../kernel/untagged.bpf.h"
#include "timers.bpf.h"

/* Longer than under the kernel engine, as the agent may take part of it. */
#define KTHREAD_TURN (2 * RETRY)
/*
 * A CPU that reschedules takes only one thread from scx_rustland_core's ring, so a job may be behind
 * untagged work there. For this long after it is sent, its CPU is kicked off each other thread at once.
 */
#define DRAIN_TIME MSEC

static __always_inline bool is_ours(const struct task_struct *p)
{
	return p->pid && p->prio >= FIRST_NORMAL_PRIO;
}

/* The agent's other threads have priority 1. */
static __always_inline bool is_decider(const struct task_struct *p)
{
	return p->tgid == agent_pid && p->rt_priority > 1;
}

/* The kernel thread that migrates a running thread. */
static __always_inline bool is_stopper(const struct task_struct *p)
{
	return is_per_cpu_kthread(p) && !p->prio;
}

/* Any of them may be the only one that a thread in the shared DSQ can use. */
__noinline int wake_idle_cpus(void)
{
	for_each_below(id, nr_cpus) {
		if (cpu_at(id)->idle)
			kick_cpu(id, SCX_KICK_IDLE);
	}
	return 0;
}

/* A kernel thread has woken, and is to interrupt the CPU's job. */
static inline void interrupt_job(u32 id)
{
	cpu_at(id)->kthread_woke = true;
	kick(id);
}

/* Any thread of ours begins to wait for a CPU. */
static __always_inline void user_runnable(struct task_struct *p, struct ticket ticket, bool woke)
{
	u32 lender = blocked_places ? on_holder_waiting(p->pid, woke) : 0;

	if (ticket.slot && task_is_runnable(p, ticket, woke, false))
		settle(job_at(ticket.slot)->domain, SPARE_NONE);
	if (lender)
		settle(lender - 1, SPARE_NONE);
}

SEC("?tp_btf/sched_waking")
int BPF_PROG(user_waking, struct task_struct *p)
{
	u32 slot = ticket_of(p).slot;

	if (slot)
		job_at(slot)->waking_cpu = this_cpu() + 1;
	if (p->flags & PF_KTHREAD)
		note_kthread_waking(p);
	return 0;
}

SEC("?tp_btf/sched_wakeup")
int BPF_PROG(user_wakeup, struct task_struct *p)
{
	if (!is_ours(p))
		return 0;
	off_the_books(user_runnable(p, ticket_of(p), true));
	if (is_per_cpu_kthread(p))
		interrupt_job(scx_bpf_task_cpu(p));
	return 0;
}

static __always_inline void user_stopping(struct task_struct *prev, u32 id, bool sleeps, u32 state)
{
	struct ticket ticket = ticket_of(prev);
	u32 unsettled;

	on_stopping(id, cpu_time_of(prev));
	if (!nr_tags || !prev->pid)
		return;
	if (!sleeps) {
		user_runnable(prev, ticket, false);
		return;
	}
	unsettled = task_sleeps(prev, ticket, id, state);
	if (unsettled)
		settle(unsettled - 1, SPARE_NONE);
}

/* Keeps the untagged share's books across a switch. */
static __always_inline void user_share(struct cpu_state *cpu, const struct task_struct *prev,
				       const struct task_struct *next)
{
	s64 now = clock_now();

	/* The agent's time is not untagged work's, so it earns no credit. */
	if (next->tgid == agent_pid)
		update_credit(cpu, false, now);
	if (prev->tgid == agent_pid)
		cpu->credited = now;
}

/* Whether a program's thread, which has just followed `prev`, is kicked off at once. */
static __always_inline bool must_leave(const struct cpu_state *cpu, struct task_struct *prev)
{
	u32 slot = cpu->running;
	/* A kick is lost on a CPU that the agent has, and the thread that it displaced comes back. */
	bool lost_kick = prev->tgid == agent_pid;

	if (link_of(cpu) == slot)
		return lost_kick && cpu->kthread_woke;
	if (lost_kick)
		return link_of(cpu) || is_held(job_at(slot)) || cpu->kthread_woke;
	return link_of(cpu) && clock_now() < cpu->drain_until;
}

/* Whether a thread that a higher class has preempted can run nowhere else until Rust requeues it. */
static __always_inline bool is_left_behind(struct task_struct *p)
{
	return !can_evict_anywhere() && dsq_holding(p) == SCX_DSQ_LOCAL;
}

SEC("?tp_btf/sched_switch")
int BPF_PROG(user_switch, bool preempted, struct task_struct *prev, struct task_struct *next,
	     u32 prev_state)
{
	u32 id = this_cpu();
	struct cpu_state *cpu = cpu_at(id);
	bool sleeps = !(prev->scx.flags & SCX_TASK_QUEUED);
	bool was_taken = cpu->withhold_at != NEVER;
	struct ticket ticket;

	if (cpu->timer_failed)
		restart_timer();
	user_stopping(prev, id, sleeps, prev_state);
	user_share(cpu, prev, next);
	cpu->has_agent = next->tgid == agent_pid;
	cpu->spared_until = is_ours(next) && next->flags & PF_KTHREAD ? clock_now() + KTHREAD_TURN : 0;
	if (is_ours(prev) || is_ours(next))
		cpu->displaced = !sleeps && !is_ours(next) && is_left_behind(prev) ? prev->pid : 0;
	/* The deciding thread is part of what scheduling costs, and so is moving it to another CPU. */
	tasks_switch(prev, next, prev_state,
		     is_decider(next) || (is_decider(prev) && is_stopper(next)));
	/* Rust reads which CPUs are withheld, so that is kept up to date even for one with no job. */
	if (nr_tags && (was_taken || cpu->withhold_at != NEVER))
		settle(cpu->domain, SPARE_NONE);
	/* Only once, or the agent and the thread that took the CPU would trade it for ever. */
	if (cpu->displaced && !was_taken && cpu->withhold_at != NEVER)
		nudge(0);
	if (!next->pid) {
		/* Nothing else wakes a CPU for a kernel thread whose slice ended. */
		if (scx_bpf_dsq_nr_queued(id) > 0)
			kick(id);
		/* A thread that another CPU queues just now would not wake this one. */
		look_again(cpu, clock_now() + 2 * RETRY);
	}
	/* After an ejection, threads return to the fair class before the agent hears of it. */
	if (!is_ours(next) || !(next->scx.flags & SCX_TASK_QUEUED))
		return 0;
	if (scx_bpf_dsq_nr_queued(SHARED_DSQ) > 0)
		wake_idle_cpus();
	ticket = ticket_of(next);
	on_running(id, ticket.slot, next->pid, cpu_time_of(next), next->flags & PF_KTHREAD);
	if (ticket.slot && is_asleep(job_at(ticket.slot)))
		user_runnable(next, ticket, false);
	if (link_of(cpu) == cpu->running)
		cpu->drain_until = 0;
	if (!(next->flags & PF_KTHREAD) && must_leave(cpu, prev))
		kick(id);
	cpu->kthread_woke = false;
	if (link_of(cpu))
		look_again(cpu, clock_now() + USER_ENGINE_TICK);
	return 0;
}

SEC("?fentry/yield_task_scx")
int BPF_PROG(user_yield)
{
	struct ticket ticket = ticket_of(bpf_get_current_task_btf());

	if (ticket.slot && yield_job(ticket.slot, ticket.serial))
		set_alarm(job_at(ticket.slot)->domain, clock_now());
	return 0;
}

__noinline int follow_affinity(s32 tid)
{
	struct task_struct *p = bpf_task_from_pid(tid);
	struct ticket ticket;

	if (!p)
		return 0;
	ticket = ticket_of(p);
	if (ticket.slot)
		task_changes_cpus(p, ticket);
	bpf_task_release(p);
	return 0;
}

SEC("?fexit/set_cpus_allowed_scx")
int BPF_PROG(user_affinity, struct task_struct *changed)
{
	follow_affinity(changed->pid);
	return 0;
}

/* A change of affinity in another class goes unseen until then. */
SEC("?fentry/switching_to_scx")
int BPF_PROG(user_returns, struct rq *rq, struct task_struct *returning)
{
	follow_affinity(returning->pid);
	task_changes_class(returning, rq->cpu, false);
	return 0;
}

SEC("?fentry/switched_from_scx")
int BPF_PROG(user_leaves, struct rq *rq, struct task_struct *leaving)
{
	struct task_struct *p = bpf_task_from_pid(leaving->pid);

	if (!p)
		return 0;
	task_changes_class(p, rq->cpu, true);
	task_leaves(p, ticket_of(p));
	bpf_task_release(p);
	return 0;
}

/*
 * Carries out one decision. The loader makes the first, to wait.
 * Returns 0, or ESTALE if the job or the CPU has changed meanwhile.
 */
SEC("?syscall")
int user_carry_out(struct decision *given)
{
	struct decision decision = *given;
	struct domain *domain = domain_at(decision.domain);

	adopt_timers();
	if (decision.verb == DECIDE_WAIT) {
		domain->agent_alarm = decision.until;
		settle(decision.domain, SPARE_NONE);
		return 0;
	}
	for_each_below(tries, MAX_STEPS) {
		u32 version = version_of(domain);
		s64 now = clock_now();

		if (!still_fits(domain, &decision))
			break;
		if (commit(&decision, version, now))
			return follow_up(&decision, decision.job, -1, now);
	}
	return ESTALE;
}

/*
 * Whether a thread is in the local DSQ of a CPU that a higher class has. One that is `overdue` may also
 * be on the wrong CPU, to which it returns each time that the agent has preempted it there.
 */
static __always_inline bool is_stranded(s32 tid, u32 id, bool overdue)
{
	struct task_struct *p = bpf_task_from_pid(tid);
	bool stranded;
	u32 on;

	if (!p)
		return false;
	on = scx_bpf_task_cpu(p);
	stranded = dsq_holding(p) == SCX_DSQ_LOCAL &&
		   (cpu_at(on)->withhold_at != NEVER || (overdue && on != id));
	bpf_task_release(p);
	return stranded;
}

/*
 * Has a CPU run its linked job, which Rust has dispatched. The job may be in another DSQ, if it went
 * there as untagged work or for an earlier decision. A CPU's own DSQ has its number as the id. Returns
 * EBUSY if the job is stranded, which only Rust can mend.
 */
SEC("?syscall")
int user_summon(struct summons *summons)
{
	u32 id = summons->cpu;
	struct cpu_state *cpu = cpu_at(id);
	const struct job *job = job_at(link_of(cpu));
	s32 tid = runner_of(job);
	s64 now = clock_now();

	if (!awaits_job(cpu))
		return 0;
	if (summons->sent)
		cpu->drain_until = now + DRAIN_TIME;
	/* A kick can be lost, and only this CPU's timer can be set from here. */
	look_again(cpu_at(this_cpu()), now + 3 * RETRY);
	if (!requeue_thread(tid, within(id, MAX_CPUS), id, JOB_SLICE) &&
	    is_stranded(tid, id, job->linked_at && now - job->linked_at > DRAIN_TIME))
		return EBUSY;
	/*
	 * A kick from afar that came late would throw the job off again. So if one is on its way, or
	 * the CPU's own timer will soon kick it, only an idle CPU gets another.
	 */
	if (cpu->retry_at <= now + 2 * RETRY || now - cpu->kicked < RETRY) {
		kick_cpu(id, SCX_KICK_IDLE);
		return 0;
	}
	cpu->kicked = now;
	kick(id);
	return 0;
}

/*
 * Returns one more than the number of the CPU whose job an untagged thread may interrupt, or 0. Or
 * ASK_LATER, if it could but for kernel threads' share.
 */
SEC("?syscall")
int user_interrupts(s32 *tid)
{
	struct task_struct *p = bpf_task_from_pid(*tid);
	u32 id;
	bool urgent, needy;

	if (!p)
		return 0;
	id = scx_bpf_task_cpu(p);
	if (p->flags & PF_KTHREAD)
		id = cpu_to_interrupt(p, id);
	urgent = is_urgent(p, cpu_at(id));
	needy = p->flags & PF_KTHREAD && needs_interruption(p, cpu_at(id));
	bpf_task_release(p);
	if (!urgent)
		return needy ? ASK_LATER : 0;
	charge_interruption(cpu_at(id), KTHREAD_TURN);
	return id + 1;
}

/* Rust has untagged work: for one CPU, or with a negative number for any. */
SEC("?syscall")
int user_collect(s32 *given)
{
	s32 id = *given;

	if (id >= 0) {
		interrupt_job(id);
		return 0;
	}
	untagged_sent = clock_now();
	return wake_idle_cpus();
}
