/* SPDX-License-Identifier: GPL-2.0-only */
/* sched_ext's DSQs, idle CPUs and kicks. What would have a kernel eject the scheduler fails the trial.
 */
#pragma once

#include "helpers.h"

static struct scx_dispatch_q *find_dsq(u64 id, u32 local_cpu)
{
	expect_unlocked();
	if (id == SCX_DSQ_LOCAL)
		return &machine.cpus[local_cpu].local;
	if ((id & SCX_DSQ_LOCAL_ON) == SCX_DSQ_LOCAL_ON && (u32)id < nr_cpus)
		return &machine.cpus[(u32)id].local;
	return id < machine.nr_dsqs ? &machine.dsqs[id] : NULL;
}

static void leave_dsq(struct thread *thread)
{
	struct scx_dispatch_q *dsq = thread->task.scx.dsq;
	u32 index = 0;

	while (dsq->tasks[index] != &thread->task)
		index++;
	for (dsq->count--; index < dsq->count; index++)
		dsq->tasks[index] = dsq->tasks[index + 1];
	thread->task.scx.dsq = NULL;
	thread->place = IN_FLIGHT;
}

static void join_dsq(struct thread *thread, struct insertion where)
{
	struct scx_dispatch_q *dsq = find_dsq(where.dsq, thread->cpu);
	struct cpu *cpu = &machine.cpus[thread->cpu];
	struct task_struct *p = &thread->task;
	u32 index;

	say("thread %d of cpu %u lands in DSQ %llx", p->pid, thread->cpu, where.dsq);
	expect(dsq && (dsq == &cpu->local ? !where.by_vtime : where.dsq < machine.nr_dsqs) &&
		       (!dsq->count || dsq->by_vtime == where.by_vtime),
	       "thread %d may not join DSQ %llx in that way", p->pid, where.dsq);
	for (index = dsq->count++; index; index--) {
		if (where.by_vtime ?
			    (s64)(p->scx.dsq_vtime - dsq->tasks[index - 1]->scx.dsq_vtime) >= 0 :
			    !(where.flags & (SCX_ENQ_HEAD | SCX_ENQ_PREEMPT)))
			break;
		dsq->tasks[index] = dsq->tasks[index - 1];
	}
	dsq->tasks[index] = p;
	dsq->by_vtime = where.by_vtime;
	p->scx.dsq = dsq;
	thread->place = QUEUED;
	thread->queued = ++machine.insertions;
	if (dsq == &cpu->local && where.flags & SCX_ENQ_PREEMPT && cpu->thread) {
		cpu->thread->task.scx.slice = 0;
		cpu->must_schedule = true;
	}
}

s32 scx_bpf_create_dsq(u64 id, s32 node)
{
	expect(id == machine.nr_dsqs++ && id < DSQS, "there is no room for DSQ %llu", id);
	machine.dsqs[id].id = id;
	return 0;
}

s32 scx_bpf_dsq_nr_queued(u64 id)
{
	const struct scx_dispatch_q *dsq = find_dsq(id, self->cpu);

	return dsq ? dsq->count : -ENOENT;
}

/* The thread lands there only once the op has returned. */
void scx_bpf_dsq_insert(struct task_struct *p, u64 id, u64 slice, u64 flags)
{
	struct insertion *insertion = &thread_at(p)->insertion;

	expect_unlocked();
	expect(thread_at(p)->place == IN_FLIGHT && !insertion->is_due, "thread %d is inserted twice",
	       p->pid);
	*insertion = (struct insertion){ id, flags, .is_due = true };
	p->scx.slice = slice;
}

void scx_bpf_dsq_insert_vtime(struct task_struct *p, u64 id, u64 slice, u64 vtime, u64 flags)
{
	scx_bpf_dsq_insert(p, id, slice, flags);
	thread_at(p)->insertion.by_vtime = true;
	p->scx.dsq_vtime = vtime;
}

int bpf_iter_scx_dsq_new(struct bpf_iter_scx_dsq *iterator, u64 id, u64 flags)
{
	*iterator = (struct bpf_iter_scx_dsq){ find_dsq(id, self->cpu), machine.insertions };
	return id < machine.nr_dsqs ? 0 : -ENOENT;
}

static bool is_within(const struct bpf_iter_scx_dsq *iterator, struct task_struct *p)
{
	return p->scx.dsq == iterator->dsq && thread_at(p)->queued <= iterator->began;
}

struct task_struct *bpf_iter_scx_dsq_next(struct bpf_iter_scx_dsq *iterator)
{
	for (u32 index = 0; index < iterator->dsq->count; index++) {
		struct task_struct *p = iterator->dsq->tasks[index];

		if (is_within(iterator, p) && !(iterator->seen >> p->pid & 1)) {
			iterator->seen |= 1 << p->pid;
			return p;
		}
	}
	return NULL;
}

static void move_to(struct thread *thread, struct insertion where)
{
	leave_dsq(thread);
	if (where.dsq == SCX_DSQ_LOCAL) {
		expect(may_use(thread, self->cpu), "thread %d is moved to a CPU that it may not use",
		       thread->task.pid);
		thread->cpu = self->cpu;
	}
	join_dsq(thread, where);
}

static bool move_from(struct bpf_iter_scx_dsq *source, struct task_struct *p, struct insertion where)
{
	bool moves;

	if (one_in(4))
		stall();
	moves = is_within(source, p);
	if (moves) {
		p->scx.slice = source->slice ?: p->scx.slice;
		p->scx.dsq_vtime = source->vtime ?: p->scx.dsq_vtime;
		move_to(thread_at(p), where);
	}
	source->slice = source->vtime = 0;
	return moves;
}

bool scx_bpf_dsq_move(struct bpf_iter_scx_dsq *source, struct task_struct *p, u64 id, u64 flags)
{
	return move_from(source, p, (struct insertion){ id, flags });
}

bool scx_bpf_dsq_move_vtime(struct bpf_iter_scx_dsq *source, struct task_struct *p, u64 id, u64 flags)
{
	return move_from(source, p, (struct insertion){ id, flags, .by_vtime = true });
}

bool scx_bpf_dsq_move_to_local(u64 id, u64 flags)
{
	const struct scx_dispatch_q *dsq = find_dsq(id, self->cpu);

	for (u32 index = 0; index < dsq->count; index++) {
		if (may_use(thread_at(dsq->tasks[index]), self->cpu)) {
			move_to(thread_at(dsq->tasks[index]),
				(struct insertion){ SCX_DSQ_LOCAL, flags });
			return true;
		}
	}
	return false;
}

bool __COMPAT_has_generic_reenq(void)
{
	return !machine.needs_cpu_release;
}

void scx_bpf_reenqueue_local(void)
{
	machine.cpus[self->cpu].must_evict = true;
}

void scx_bpf_reenqueue_local_from_anywhere(void)
{
	if (__COMPAT_has_generic_reenq())
		scx_bpf_reenqueue_local();
}

bool scx_bpf_test_and_clear_cpu_idle(s32 cpu)
{
	bool was_idle = machine.idle >> cpu & 1;

	expect_unlocked();
	machine.idle &= ~seat_bit(cpu);
	return was_idle;
}

s32 scx_bpf_pick_idle_cpu(const struct cpumask *mask, u64 flags)
{
	s32 cpu = machine.idle & mask->bits ? any_of(machine.idle & mask->bits) : -EBUSY;

	if (cpu >= 0)
		scx_bpf_test_and_clear_cpu_idle(cpu);
	return cpu;
}

s32 scx_bpf_select_cpu_dfl(struct task_struct *p, s32 prev_cpu, u64 flags, bool *is_idle)
{
	s32 cpu = may_use(thread_at(p), prev_cpu) && scx_bpf_test_and_clear_cpu_idle(prev_cpu) ?
			  prev_cpu :
			  scx_bpf_pick_idle_cpu(p->cpus_ptr, 0);

	*is_idle = cpu >= 0;
	return cpu >= 0 ? cpu : prev_cpu;
}

void scx_bpf_kick_cpu___optional(s32 id, u64 flags)
{
	const struct cpu *cpu = &machine.cpus[id % CPUS];

	say("cpu %u kicks cpu %u, with flags %llu", self->cpu, id, flags);
	expect_unlocked();
	expect(id < nr_cpus, "a kick goes to CPU %u", id);
	if (flags == SCX_KICK_IDLE && !cpu->locked && (cpu->thread || cpu->taken))
		return;
	mask_interrupts();
	self->kicks |= seat_bit(id);
	self->preempting_kicks |= flags == SCX_KICK_PREEMPT ? seat_bit(id) : 0;
	unmask_interrupts();
}
