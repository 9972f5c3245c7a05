/* SPDX-License-Identifier: GPL-2.0-only */
/* BPF's helpers on the simulated machine: clocks, tasks, maps, locks, timers and ring buffers. */
#pragma once

#include "machine.h"

/* The verifier allows no call under a spin lock. */
#define expect_unlocked() expect(!self->in_domain_lock, "%s() is called under the lock", __func__)

u32 CONFIG_HZ = 1000 * MSEC / TICK;

u64 bpf_ktime_get_ns(void)
{
	expect_unlocked();
	return now;
}

u64 bpf_jiffies64(void)
{
	return now / TICK;
}

u32 bpf_get_smp_processor_id(void)
{
	expect_unlocked();
	return self->cpu;
}

/* It is asked for only to see who is waking a thread. */
struct task_struct *bpf_get_current_task_btf(void)
{
	return &machine.cpus[self->cpu].waker->task;
}

u64 bpf_get_current_pid_tgid(void)
{
	return machine.cpus[self->cpu].waker ? bpf_get_current_task_btf()->pid : 0;
}

struct task_struct *bpf_task_from_pid(s32 tid)
{
	expect_unlocked();
	return thread_of(tid) ? &thread_of(tid)->task : NULL;
}

struct pt_regs *bpf_task_pt_regs(struct task_struct *p)
{
	return &thread_at(p)->registers;
}

s32 scx_bpf_task_cpu(const struct task_struct *p)
{
	return thread_at(p)->cpu;
}

struct cpumask *scx_bpf_get_online_cpumask(void)
{
	return &machine.online;
}

long bpf_probe_read_kernel(void *to, u32 size, const void *from)
{
	if (!from)
		return -EFAULT;
	memcpy(to, from, size);
	return 0;
}

long bpf_probe_read_kernel_str(void *to, u32 size, const void *from)
{
	return bpf_probe_read_kernel(to, size, from);
}

/* Threads have no memory of their own. Their mutexes are of the kind whose owner the kernel knows. */
long bpf_probe_read_user(void *to, u32 size, const void *from)
{
	return -EFAULT;
}

void *bpf_map_lookup_elem(void *map, const u32 *key)
{
	expect_unlocked();
	expect(map == &locks || map == &timers, "the machine lacks a map");
	return map == &locks ? (void *)&machine.locks[*key] : &machine.timers[*key];
}

void *bpf_task_storage_get(void *map, struct task_struct *p, void *value, u64 flags)
{
	expect_unlocked();
	expect(map == &tickets || map == &members, "the machine lacks a map");
	return map == &tickets ? (void *)&thread_at(p)->ticket : &thread_at(p)->member;
}

void bpf_spin_lock(struct bpf_spin_lock *lock)
{
	expect_unlocked();
	if (one_in(4))
		stall();
	mask_interrupts();
	acquire(&lock->held);
	self->in_domain_lock = true;
}

void bpf_spin_unlock(struct bpf_spin_lock *lock)
{
	expect(self->in_domain_lock && lock->held, "a lock is freed that is not held");
	self->in_domain_lock = lock->held = false;
	unmask_interrupts();
	if (one_in(4))
		stall();
}

long bpf_timer_set_callback(struct bpf_timer *timer, void *callback)
{
	timer->callback = callback;
	return 0;
}

long bpf_timer_start(struct bpf_timer *timer, u64 time, u64 flags)
{
	u32 id = (struct timer_cell *)timer - machine.timers;

	expect_unlocked();
	if (one_in(2))
		stall();
	if (one_in(machine.timer_failures)) {
		say("timer %u fails to start", id);
		tally("failed timer starts");
		return -ENOMEM;
	}
	say("timer %u is set for %.3f", id, ((s64)time - BEGINNING) / 1e3);
	machine.cpus[id].timer_at = time;
	return 0;
}

static void note_release(struct releases *releases, s64 time)
{
	releases->times[releases->count++ % MAX_JOBS_KEPT] = time;
}

static void receive_event(const struct event *event)
{
	static const char *const names[] = {
		[TRACED_TAG] = "tag",
		[TRACED_AFFINITY] = "affinity",
		[TRACED_UNTAG] = "untag",
		[TRACED_RELEASE] = "release",
		[TRACED_ASSIGN] = "assign",
		[TRACED_PREEMPT] = "preempt",
		[TRACED_LOST] = "lost",
		[TRACED_ZERO_LAXITY] = "zero laxity",
		[TRACED_START] = "start",
		[TRACED_STOP] = "stop",
		[TRACED_COMPLETE] = "complete",
		[TRACED_RESUME] = "resume",
		[TRACED_MISS] = "miss",
		[TRACED_OVERRUN] = "overrun",
		[TRACED_TIMER] = "timer",
		[TRACED_WITHHOLD] = "withhold",
		[TRACED_RESTORE] = "restore",
		[TRACED_TERMS] = "terms",
		[TRACED_BLOCKED] = "blocked",
		[TRACED_WOKEN] = "woken",
		[TRACED_REPLENISH] = "replenish",
		[TRACED_BEHIND] = "behind",
		[TRACED_UNCLEAR] = "unclear",
		[TRACED_SIGNALLED] = "signalled",
	};
	struct thread *thread = thread_of(event->tid);

	say("cpu %u traces %s: thread %d, cpu %u, laxity %lld, %lld %lld %lld", self->cpu,
	    names[event->kind], event->tid, event->cpu, event->laxity, event->value[0], event->value[1],
	    event->value[2]);
	tally(names[event->kind]);
	/* MAX_STEPS would hide two jobs that take a CPU from each other. */
	if (event->kind == TRACED_PREEMPT && current != &outside)
		expect(self->preemptions++ < 4 * THREADS, "thread %d preempts for ever", event->tid);
	if (thread && event->kind == TRACED_RELEASE)
		note_release(&thread->inferred, event->value[0]);
}

static void receive_alert(const struct alert *alert)
{
	machine.alerts |= 1 << alert->kind;
	expect(alert->kind < BROKEN_UNFILED || machine.expected_alerts & 1 << alert->kind,
	       "the patrol reports fault %d of thread %d", alert->kind, alert->tid);
}

/* Each message is read at once, so a ring is always empty. */
u64 bpf_ringbuf_query(void *ring, u64 what)
{
	return 0;
}

long bpf_ringbuf_output(void *ring, void *data, u64 size, u64 flags)
{
	expect_unlocked();
	if (ring == &events)
		receive_event(data);
	else if (ring == &alerts)
		receive_alert(data);
	return 0;
}
