/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * scx_llzl: least laxity first, preempting only at zero laxity.
 *
 * Tagged threads become jobs (job.h). Each domain of CPUs keeps its waiting jobs in one queue
 * (queue.h), and the policy (policy.h) links them to CPUs (links.bpf.h). When a waiting job is due
 * to reach zero laxity, a timer (timers.bpf.h, alarms.bpf.h) kicks the CPU of the most lax job.
 * Untagged threads share what is left (untagged.bpf.h), and never less than a set share
 * (share.bpf.h).
 *
 * It cannot outrank SCHED_FIFO, SCHED_DEADLINE or interrupts, and a job that waits for a lock does
 * not lend its deadline to the holder.
 *
 * This file has the kernel engine's ops. user_engine.bpf.h has the user engine's counterpart.
 */
#include <scx/common.bpf.h>

#include "alarms.bpf.h"
#include "tags.bpf.h"
#include "user_engine.bpf.h"

char _license[] SEC("license") = "GPL";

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

s32 BPF_STRUCT_OPS(llzl_select_cpu, struct task_struct *p, s32 prev_cpu, u64 wake_flags)
{
	struct ticket ticket = ticket_of(p);
	const struct job *job = job_at(ticket.slot);
	bool idle = false;
	s32 cpu;

	if (ticket.slot) {
		on_runnable(p, ticket, true, (struct spared){ ticket.slot, -1 });
		cpu = linked_cpu(job);
		/* No higher class can take the CPU that we are on before the job is in its DSQ. */
		if (cpu == bpf_get_smp_processor_id() && is_clear(cpu) &&
		    bpf_cpumask_test_cpu(cpu, p->cpus_ptr))
			scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, JOB_SLICE, SCX_ENQ_PREEMPT);
		if (is_held(job))
			return cpu < 0 ? prev_cpu : cpu;
	}
	cpu = scx_bpf_select_cpu_dfl(p, prev_cpu, wake_flags, &idle);
	if (idle && !link_of(cpu_at(cpu)))
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, SLICE, 0);
	return cpu;
}

void BPF_STRUCT_OPS(llzl_enqueue, struct task_struct *p, u64 flags)
{
	struct ticket ticket = ticket_of(p);
	const struct job *job = job_at(ticket.slot);
	s32 here = scx_bpf_task_cpu(p), linked;

	if (ticket.slot)
		on_runnable(p, ticket, flags & SCX_ENQ_WAKEUP, (struct spared){ ticket.slot, -1 });
	if (!ticket.slot || !is_held(job)) {
		enqueue_untagged(p, here, flags);
		return;
	}
	linked = linked_cpu(job);
	/* A job that was just preempted for a kernel thread must not preempt it in turn. */
	if (linked == here && flags & SCX_ENQ_WAKEUP && is_clear(here)) {
		scx_bpf_dsq_insert(p, SCX_DSQ_LOCAL, JOB_SLICE, SCX_ENQ_PREEMPT);
		return;
	}
	scx_bpf_dsq_insert(
		p, job->state == JOB_PARKED ? parked_dsq(job->domain) : waiting_dsq(job->domain),
		JOB_SLICE, 0);
	if (linked >= 0 && (linked != here || flags & (SCX_ENQ_WAKEUP | SCX_ENQ_LAST)))
		kick(linked);
	else if (linked >= 0)
		look_again(cpu_at(here), bpf_ktime_get_ns() + RETRY);
}

void BPF_STRUCT_OPS(llzl_dispatch, s32 cpu_id, struct task_struct *prev)
{
	struct cpu_state *cpu = cpu_at(cpu_id);
	bool runnable = prev && prev->scx.flags & SCX_TASK_QUEUED;
	struct ticket ticket = runnable ? ticket_of(prev) : (struct ticket){};
	u32 linked = link_of(cpu);

	if (linked && linked == ticket.slot) {
		if (resume_kthread(cpu, cpu_id))
			return;
		account_thread(prev, ticket, cpu_id, RUN_GOES_ON);
		scx_bpf_task_set_slice(prev, JOB_SLICE);
		return;
	}
	if (linked) {
		if (pull(job_at(linked)->tid, cpu_id, JOB_SLICE))
			return;
		/* It is still leaving another CPU. Its enqueue will kick us; this is the backstop. */
		look_again(cpu, bpf_ktime_get_ns() + RETRY);
	}
	if (ticket.slot && is_held(job_at(ticket.slot)))
		runnable = false;
	if (!dispatch_untagged(cpu_id, runnable ? prev : NULL) && nr_tags)
		end_turn_early(cpu);
}

void BPF_STRUCT_OPS(llzl_running, struct task_struct *p)
{
	u32 id = scx_bpf_task_cpu(p);
	struct cpu_state *cpu = cpu_at(id);

	cpu->cpu_time = p->se.sum_exec_runtime;
	on_running(p, ticket_if(p, link_of(cpu)), id);
	if (!cpu->runs_job)
		advance_vtime(p, cpu);
}

void BPF_STRUCT_OPS(llzl_stopping, struct task_struct *p, bool runnable)
{
	u32 id = scx_bpf_task_cpu(p);

	if (!cpu_at(id)->runs_job) {
		charge_kthread(p, cpu_at(id));
		charge_vtime(p, cpu_at(id));
	}
	/* A thread that was tagged while it ran has no account yet. */
	if (cpu_at(id)->running)
		on_stopping(p, ticket_if(p, cpu_at(id)->running), id);
}

void BPF_STRUCT_OPS(llzl_quiescent, struct task_struct *p, u64 flags)
{
	struct ticket ticket = ticket_of(p);

	/* It is also called for a change of attributes, after which the thread is queued again. */
	if (ticket.slot && flags & SCX_DEQ_SLEEP)
		on_sleep(p, ticket, (struct spared){ .cpu = scx_bpf_task_cpu(p) });
}

bool BPF_STRUCT_OPS(llzl_yield, struct task_struct *p, struct task_struct *to)
{
	struct ticket ticket = ticket_of(p);

	if (to)
		return false;
	if (ticket.slot)
		change_and_settle(ticket, CHANGE_YIELD, 0,
				  (struct spared){ .cpu = scx_bpf_task_cpu(p) });
	else
		scx_bpf_task_set_dsq_vtime(p, p->scx.dsq_vtime + SLICE);
	scx_bpf_task_set_slice(p, 0);
	return false;
}

void BPF_STRUCT_OPS(llzl_tick, struct task_struct *p)
{
	u32 id = scx_bpf_task_cpu(p);
	struct cpu_state *cpu = cpu_at(id);
	struct ticket ticket = ticket_of(p);
	s64 now = bpf_ktime_get_ns();

	if (ticket.slot) {
		account_thread(p, ticket, id, RUN_GOES_ON);
		on_runnable(p, ticket, false, SPARE_NONE);
	} else {
		on_stopping(p, ticket, id);
	}
	/* A timer is late when ksoftirqd has to run it, so the tick is the backstop. */
	if (job_needs_attention(cpu, cpu->credit <= 0 && untagged_work_waits(id)) ||
	    domain_at(cpu->domain)->alarm < now - RETRY)
		sound_alarm(cpu->domain, now);
	if (link_of(cpu) != cpu->running ? link_of(cpu) || is_held(job_at(cpu->running)) :
					   cpu->running && cpu->cut_off)
		scx_bpf_task_set_slice(p, 0);
}

void BPF_STRUCT_OPS(llzl_set_cpumask, struct task_struct *p, const struct cpumask *mask)
{
	struct ticket ticket = ticket_of(p);

	if (ticket.slot)
		on_affinity(p, ticket);
}

void BPF_STRUCT_OPS(llzl_enable, struct task_struct *p)
{
	scx_bpf_task_set_dsq_vtime(p, domain_at(cpu_at(scx_bpf_task_cpu(p))->domain)->vtime);
}

/* The thread leaves for a higher class, of its own accord or by priority inheritance. */
void BPF_STRUCT_OPS(llzl_disable, struct task_struct *p)
{
	struct ticket ticket = ticket_of(p);

	if (ticket.slot)
		change_and_settle(ticket, CHANGE_SLEEP, false, SPARE_NONE);
}

void BPF_STRUCT_OPS(llzl_cpu_release, s32 cpu, struct scx_cpu_release_args *args)
{
	scx_bpf_reenqueue_local();
}

SEC("tp_btf/sched_switch")
int BPF_PROG(llzl_switch, bool preempted, struct task_struct *prev, struct task_struct *next,
	     u32 prev_state)
{
	on_switch(prev, next, prev_state);
	return 0;
}

s32 BPF_STRUCT_OPS_SLEEPABLE(llzl_init)
{
	u32 dsq;

	bpf_for(dsq, 0, untagged_dsq(nr_domains)) {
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
	       .init = (void *)llzl_init, .exit = (void *)llzl_exit, .timeout_ms = 30000,
	       .name = "llzl");
