/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The kernel engine's ops.
 *
 * The verifier checks the policy anew for each program that can reach it, so only two do: dispatch,
 * and enqueue with the timers. The others leave a domain to this CPU's next dispatch, or to a timer.
 */
#pragma once

#include "hotplug.bpf.h"
#include "tasks.bpf.h"
#include "untagged.bpf.h"

/* The waker asks that the thread run in its place, as a seccomp supervisor does. */
#define WAKE_ON_THIS_CPU 0x40

UEI_DEFINE(uei);

/* The CPU that a job is linked to, or -1. */
static inline s32 linked_cpu(const struct job *job)
{
	return job->state == JOB_LINKED ? cpu_in(domain_at(job->domain), job->seat) : -1;
}

/*
 * Whether a waking job may go straight into its CPU's local DSQ. No other CPU can pull from there, so
 * it must not get in front of another thread, nor behind a higher class.
 */
static inline bool is_clear(s32 cpu)
{
	return cpu_at(cpu)->withhold_at == NEVER && !scx_bpf_dsq_nr_queued(SCX_DSQ_LOCAL_ON | cpu);
}

/* The CPU is about to choose its next thread, and first settles the domain that is one below this. */
static __always_inline void settle_at_dispatch(struct cpu_state *cpu, u32 unsettled)
{
	if (cpu->unsettled && unsettled && cpu->unsettled != unsettled)
		set_alarm(cpu->unsettled - 1, clock_now());
	cpu->unsettled = unsettled ?: cpu->unsettled;
}

static __always_inline void kernel_check_cpu(u32 id)
{
	struct cpu_state *cpu = cpu_at(id);

	cpu->retry_at = NEVER;
	settle(cpu->domain, SPARE_NONE);
	if (awaits_job(cpu) || (cpu->near_cap && !cpu->runs_job))
		kick(id);
}

/* Each path inserts the thread once at most, by one look at its job, which may change at any time. */
static __always_inline s32 choose_cpu(struct task_struct *p, s32 prev_cpu, u64 wake_flags)
{
	struct ticket ticket = ticket_of(p);
	const struct job *job = job_at(ticket.slot);
	s32 here = this_cpu(), cpu;
	bool idle = false;

	if (must_stay(cpu_at(prev_cpu), p->pid))
		return prev_cpu;
	if (ticket.slot) {
		/* Its enqueue does the settling, so it must get there. */
		bool unsettled = task_is_runnable(p, ticket, true, true);

		job_at(ticket.slot)->owes_settling = unsettled;
		cpu = linked_cpu(job);
		/* No higher class can take the CPU that we are on before the job is in its DSQ. */
		if (cpu == here && !unsettled && is_clear(cpu) &&
		    bpf_cpumask_test_cpu(cpu, p->cpus_ptr))
			scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, JOB_SLICE, SCX_ENQ_PREEMPT);
		return cpu < 0 ? prev_cpu : cpu;
	}
	/*
	 * The receiver of a call goes first, at its caller's cost, so that a signal cannot cut the call
	 * short. The caller wakes it twice, as it still holds a mutex that the receiver needs.
	 */
	if ((wake_flags & WAKE_ON_THIS_CPU || cpu_at(here)->guest == p->pid) &&
	    cpu_at(here)->withhold_at == NEVER && bpf_cpumask_test_cpu(here, p->cpus_ptr) &&
	    is_in_supervised_call(bpf_get_current_task_btf())) {
		cpu_at(here)->host = cpu_at(here)->current;
		cpu_at(here)->guest = p->pid;
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE, SCX_ENQ_PREEMPT);
		return here;
	}
	cpu = scx_bpf_select_cpu_dfl(p, prev_cpu, wake_flags, &idle);
	/* A job may yet get there first, so a lock's holder must be seen by enqueue. */
	if (idle && !link_of(cpu_at(cpu)) && !blocked_places)
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE, 0);
	if (!nr_tags || !(p->flags & PF_KTHREAD))
		return cpu;
	note_kthread_waking(p);
	return idle ? cpu : cpu_to_interrupt(p, cpu);
}

s32 BPF_STRUCT_OPS(llzl_select_cpu, struct task_struct *p, s32 prev_cpu, u64 wake_flags)
{
	s32 cpu;

	off_the_books(cpu = choose_cpu(p, prev_cpu, wake_flags));
	return cpu;
}

static __always_inline void enqueue_job(struct task_struct *p, const struct job *job, s32 here,
					u64 flags)
{
	s32 linked = linked_cpu(job);

	/* A job that was just preempted for a kernel thread must not preempt it in turn. */
	if (linked == here && flags & SCX_ENQ_WAKEUP && is_clear(here)) {
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, JOB_SLICE, SCX_ENQ_PREEMPT);
		return;
	}
	scx_bpf_dsq_insert(p, dsq_of(job->domain, job->state == JOB_PARKED ? DSQ_PARKED : DSQ_WAITING),
			   JOB_SLICE, 0);
	if (linked == here && here == this_cpu() && !(flags & (SCX_ENQ_WAKEUP | SCX_ENQ_LAST)))
		look_again(cpu_at(here), clock_now() + RETRY);
	else if (linked >= 0)
		kick(linked);
}

static __always_inline bool is_changer(const struct task_struct *p, const struct cpu_state *cpu)
{
	return cpu->changer == p->pid && p->tgid == agent_pid && cpu->withhold_at > clock_now();
}

/*
 * The agent has been preempted midway through a change, perhaps with a job in no queue, and cannot
 * leave this CPU. Its successor is already chosen, and is kicked off again for the moment that the rest
 * takes.
 */
static __always_inline void enqueue_changer(struct task_struct *p, s32 here)
{
	scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE, SCX_ENQ_HEAD);
	kick(here);
}

static __always_inline void enqueue_thread(struct task_struct *p, u64 flags)
{
	struct ticket ticket = ticket_of(p);
	struct job *job = job_at(ticket.slot);
	s32 here = scx_bpf_task_cpu(p);
	u32 lender = blocked_places ? on_holder_waiting(p->pid, !!(flags & SCX_ENQ_WAKEUP)) : 0;

	adopt_timers();
	if (ticket.slot) {
		bool unsettled = task_is_runnable(p, ticket, flags & SCX_ENQ_WAKEUP, true);

		/* An untag that this does not see will see that the thread is on its way to a DSQ. */
		if (__sync_lock_test_and_set(&job->owes_settling, false) || unsettled)
			settle(job->domain, (struct spared){ ticket.slot, -1 });
	}
	if (lender)
		settle(lender - 1, (struct spared){ ticket.slot, -1 });
	if (is_kicker(p, here))
		enqueue_kicker(p, here, flags);
	else if (is_changer(p, cpu_at(here)))
		enqueue_changer(p, here);
	else if (must_stay(cpu_at(here), p->pid))
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE,
				   cpu_at(here)->guest == p->pid ? SCX_ENQ_HEAD : 0);
	else if (ticket.slot && is_held(job) && job->serial == ticket.serial)
		enqueue_job(p, job, here, flags);
	else
		enqueue_untagged(p, here, flags, lender || cpu_at(this_cpu())->host);
}

void BPF_STRUCT_OPS(llzl_enqueue, struct task_struct *p, u64 flags)
{
	off_the_books(enqueue_thread(p, flags));
}

/* Untagged work that runs on as a job, with no switch, pays for its time so far. A job pays nothing. */
static __always_inline void charge_before_job(struct cpu_state *cpu, struct task_struct *p, u32 own)
{
	struct weighing weighing;

	if (cpu->runs_job)
		cpu->cpu_time = p->se.sum_exec_runtime;
	else if (link_of(cpu) && account_of(cpu, own, p->pid) == link_of(cpu))
		charge_vtime(&weighing, p, cpu, true);
}

/* Has the CPU run its linked job, if it can. `prev`, with the slot `own`, could run on. */
static __always_inline bool dispatch_job(u32 id, struct task_struct *prev, u32 own)
{
	struct cpu_state *cpu = cpu_at(id);
	u32 linked = link_of(cpu);
	bool owes_moment = cpu->owes_moment;

	cpu->owes_moment = false;
	if (!linked)
		return false;
	if (owes_moment && resume_kthread(id))
		return true;
	if (prev && account_of(cpu, own, prev->pid) == linked) {
		on_run(id, own, prev->pid, cpu_time_of(prev));
		scx_bpf_task_set_slice(prev, JOB_SLICE);
		end_slice(cpu);
		pace_job(id);
		return true;
	}
	if (pull(runner_of(job_at(linked)), id, JOB_SLICE))
		return true;
	/* It is still leaving another CPU, and its enqueue will kick us. Or a holder has found another.
	 */
	mark_stale(job_at(linked));
	look_again(cpu, clock_now() + (is_lending(job_at(linked)) ? RETRY / 4 : RETRY));
	return false;
}

/*
 * Under core scheduling a CPU also dispatches for its SMT siblings. It has neither their timers nor, on
 * older kernels, a safe way to pull a thread for them. So each keeps what it has, and is kicked to
 * choose.
 */
static __always_inline void leave_to_sibling(u32 id, struct task_struct *prev)
{
	const struct cpu_state *cpu = cpu_at(id);

	if (prev)
		scx_bpf_task_set_slice(prev, SLICE);
	if (prev || link_of(cpu) || cpu->unsettled || cpu->timer_failed || untagged_work_waits(id))
		kick(id);
}

static __always_inline void dispatch(u32 id, struct task_struct *prev)
{
	struct cpu_state *cpu = cpu_at(id);
	u32 own = prev ? slot_of(prev, cpu->running) : 0, unsettled = cpu->unsettled;

	if (cpu->timer_failed)
		restart_timer();
	if (unsettled) {
		s64 now = clock_now();

		cpu->unsettled = 0;
		if (domain_at(unsettled - 1)->alarm < now - RETRY)
			sound_alarm(unsettled - 1, now, (struct spared){ .cpu = id });
		else
			settle(unsettled - 1, (struct spared){ .cpu = id });
	}
	if (prev)
		charge_before_job(cpu, prev, own);
	if (cpu->idle && !link_of(cpu))
		pace(id);
	if (dispatch_job(id, prev, own))
		return;
	/* A thread that was tagged while it ran gets its job in enqueue. */
	if (own && (is_held(job_at(own)) || is_asleep(job_at(own))))
		prev = NULL;
	/* A job that has overrun is charged as untagged work from now, and not from the next tick. */
	if (prev && (cpu->running != own || cpu->runs_job))
		on_run(id, own, prev->pid, cpu_time_of(prev));
	if (!dispatch_untagged(id, prev) && nr_tags)
		end_turn_early(cpu);
}

void BPF_STRUCT_OPS(llzl_dispatch, s32 id, struct task_struct *prev)
{
	if (prev && !(prev->scx.flags & SCX_TASK_QUEUED))
		prev = NULL;
	if (id != this_cpu()) {
		leave_to_sibling(id, prev);
		return;
	}
	off_the_books(dispatch(id, prev));
	if (!prev || !prev->scx.slice)
		return;
	cpu_at(id)->yielder = 0;
	if (caps_bind && is_grouped(prev))
		set_at_edge(prev, false);
}

void BPF_STRUCT_OPS(llzl_running, struct task_struct *p)
{
	u32 id = scx_bpf_task_cpu(p);
	struct cpu_state *cpu = cpu_at(id);
	bool in_order = cpu->in_order, is_turned_away = false, is_turn = turns_ring(p, id);

	cpu->in_order = false;
	cpu->yielder = 0;
	if (is_kicker(p, id))
		cpu->kicker_waits = false;
	cpu->cpu_time = p->se.sum_exec_runtime;
	if (is_turn)
		return;
	on_running(id, slot_of(p, link_of(cpu)), p->pid, cpu_time_of(p),
		   p->flags & PF_KTHREAD || is_kicker(p, id));
	if (cpu->runs_job)
		pace_job(id);
	else
		is_turned_away = begin_untagged(p, id, in_order);
	if (caps_bind && !is_turned_away && is_grouped(p))
		set_at_edge(p, false);
}

void BPF_STRUCT_OPS(llzl_stopping, struct task_struct *p, bool runnable)
{
	u32 id = scx_bpf_task_cpu(p);
	struct cpu_state *cpu = cpu_at(id);
	struct weighing weighing;

	if (!cpu->runs_job) {
		charge_kthread(p, cpu);
		charge_vtime(&weighing, p, cpu, true);
	}
	end_slice(cpu);
	cpu->over_cap = cpu->near_cap = false;
	cpu->ran_a_while = caps_bind && clock_on(id) - cpu->slice.began > RETRY;
	on_stopping(id, cpu_time_of(p));
}

void BPF_STRUCT_OPS(llzl_quiescent, struct task_struct *p, u64 flags)
{
	u32 id = scx_bpf_task_cpu(p);

	leave_groups(p);
	/* It is also called for a change of attributes, after which the thread is queued again. */
	if (nr_tags && flags & SCX_DEQ_SLEEP)
		settle_at_dispatch(cpu_at(id), task_sleeps(p, ticket_of(p), id, p->__state));
}

bool BPF_STRUCT_OPS(llzl_yield, struct task_struct *p, struct task_struct *to)
{
	struct ticket ticket = ticket_of(p);
	struct cpu_state *cpu = cpu_at(this_cpu());

	if (to)
		return false;
	if (ticket.slot && yield_job(ticket.slot, ticket.serial))
		settle_at_dispatch(cpu, job_at(ticket.slot)->domain + 1);
	else if (cpu->runs_job && ticket.slot)
		return false;
	else
		cpu->yielder = ticket.slot ? 0 : p->pid;
	scx_bpf_task_set_slice(p, 0);
	return false;
}

/* Ending the slice brings a dispatch, after which the thread runs on if it should. */
void BPF_STRUCT_OPS(llzl_tick, struct task_struct *p)
{
	u32 id = scx_bpf_task_cpu(p);
	struct cpu_state *cpu = cpu_at(id);
	u32 own = slot_of(p, cpu->running);

	charge_before_job(cpu, p, own);
	on_run(id, own, p->pid, cpu_time_of(p));
	if (cpu->runs_job)
		pace_job(id);
	pace(id);
	/* A timer is late when ksoftirqd has to run it, so the tick is the backstop. */
	if (job_needs_attention(cpu, cpu->credit <= 0 && untagged_work_waits(id)) ||
	    domain_at(cpu->domain)->alarm < clock_now() - RETRY)
		settle_at_dispatch(cpu, cpu->domain + 1);
	cpu->owes_moment = cpu->cut_off && cpu->running && link_of(cpu) == cpu->running;
	if (cpu->unsettled || cpu->timer_failed || cpu->owes_moment ||
	    (own && is_asleep(job_at(own))) ||
	    (link_of(cpu) != cpu->running && (link_of(cpu) || is_held(job_at(cpu->running)))))
		scx_bpf_task_set_slice(p, 0);
}

void BPF_STRUCT_OPS(llzl_set_cpumask, struct task_struct *p, const struct cpumask *mask)
{
	struct ticket ticket = ticket_of(p);

	if (ticket.slot)
		task_changes_cpus(p, ticket);
}

void BPF_STRUCT_OPS(llzl_enable, struct task_struct *p)
{
	u32 slot = ticket_of(p).slot;

	if (slot)
		job_at(slot)->is_adopted = bpf_get_current_task_btf()->tgid == agent_pid;
	scx_bpf_task_set_dsq_vtime(p, clock_for(p, cpu_at(scx_bpf_task_cpu(p))));
	task_changes_class(p, scx_bpf_task_cpu(p), false);
}

/* The thread leaves for a higher class, of its own accord or by priority inheritance. */
void BPF_STRUCT_OPS(llzl_disable, struct task_struct *p)
{
	struct ticket ticket = ticket_of(p);

	task_changes_class(p, scx_bpf_task_cpu(p), true);
	if (ticket.slot && sleep_job(ticket.slot, ticket.serial, false, false))
		set_alarm(job_at(ticket.slot)->domain, clock_now());
	task_leaves(p, ticket);
}

void BPF_STRUCT_OPS(llzl_cpu_release, s32 cpu, struct scx_cpu_release_args *args)
{
	/* must_stay() learns only at the switch, after this, that the hold is no brief one. */
	if (!(args->task->flags & PF_KTHREAD))
		cpu_at(cpu)->host = 0;
	scx_bpf_reenqueue_local();
}

SEC("tp_btf/sched_switch")
int BPF_PROG(llzl_switch, bool preempted, struct task_struct *prev, struct task_struct *next,
	     u32 prev_state)
{
	struct cpu_state *cpu = cpu_at(this_cpu());
	s64 due = tasks_switch(prev, next, prev_state, false);

	if (caps_bind && (preempted || !prev_state) && is_grouped(prev))
		note_switch(prev, cpu, preempted);
	if (due != NEVER && nr_tags)
		set_alarm(cpu->domain, due);
	/* The CPU had a thread at hand, and so did not dispatch. */
	if (cpu->unsettled) {
		set_alarm(cpu->unsettled - 1, clock_now());
		cpu->unsettled = 0;
	}
	return 0;
}

void BPF_STRUCT_OPS(llzl_cpu_online, s32 cpu)
{
	cpu_comes_or_goes(cpu, true);
}

void BPF_STRUCT_OPS(llzl_cpu_offline, s32 cpu)
{
	cpu_comes_or_goes(cpu, false);
	drain_cpu(cpu);
}

s32 BPF_STRUCT_OPS_SLEEPABLE(llzl_init)
{
	seat_online_cpus();
	for_each_below(dsq, nr_dsqs()) {
		s32 error = scx_bpf_create_dsq(dsq, -1);

		if (error)
			return error;
	}
	return 0;
}

void BPF_STRUCT_OPS(llzl_exit, struct scx_exit_info *info)
{
	UEI_RECORD(uei, info);
	notice(0);
}

SCX_OPS_DEFINE(llzl, .select_cpu = (void *)llzl_select_cpu, .enqueue = (void *)llzl_enqueue,
	       .dispatch = (void *)llzl_dispatch, .running = (void *)llzl_running,
	       .stopping = (void *)llzl_stopping, .quiescent = (void *)llzl_quiescent,
	       .yield = (void *)llzl_yield, .tick = (void *)llzl_tick,
	       .set_cpumask = (void *)llzl_set_cpumask, .enable = (void *)llzl_enable,
	       .disable = (void *)llzl_disable, .cpu_release = (void *)llzl_cpu_release,
	       .cpu_online = (void *)llzl_cpu_online, .cpu_offline = (void *)llzl_cpu_offline,
	       .init = (void *)llzl_init, .exit = (void *)llzl_exit, .timeout_ms = 30000,
	       .name = "llzl");
