/* SPDX-License-Identifier: GPL-2.0-only */
/* The core's platform (core/platform.h) on the simulated machine. */
#pragma once

#include "machine.h"

struct domain_lock {
	bool held;
};

static struct domain_lock domain_locks[DOMAINS];

/* The verifier allows no call under a spin lock. */
#define expect_unlocked() expect(!self->in_domain_lock, "%s() is called under the lock", __func__)

static s64 clock_now(void)
{
	expect_unlocked();
	return now;
}

static u32 this_cpu(void)
{
	expect_unlocked();
	return self->cpu;
}

static struct domain_lock *lock_of(u32 domain)
{
	expect_unlocked();
	return &domain_locks[domain];
}

static void lock(struct domain_lock *lock)
{
	expect_unlocked();
	if (one_in(4))
		stall();
	mask_interrupts();
	acquire(&lock->held);
	self->in_domain_lock = true;
}

static void unlock(struct domain_lock *lock)
{
	expect(self->in_domain_lock && lock->held, "a lock is freed that is not held");
	self->in_domain_lock = lock->held = false;
	unmask_interrupts();
	if (one_in(4))
		stall();
}

static void kick(u32 cpu)
{
	say("cpu %u kicks cpu %u", this_cpu(), cpu);
	expect_unlocked();
	expect(cpu < nr_cpus, "a kick goes to CPU %u", cpu);
	mask_interrupts();
	self->kicks |= seat_bit(cpu);
	unmask_interrupts();
}

static void reserve_cpu(u32 cpu)
{
	expect_unlocked();
}

static u32 this_timer(void)
{
	return machine.polled_timers ? 0 : this_cpu();
}

static bool start_timer(u32 timer, s64 time)
{
	expect_unlocked();
	if (machine.polled_timers)
		return true;
	if (one_in(2))
		stall();
	if (one_in(machine.timer_failures)) {
		say("timer %u fails to start", timer);
		tally("failed timer starts");
		return false;
	}
	say("timer %u is set for %.3f", timer, (time - BEGINNING) / 1e3);
	machine.cpus[timer % CPUS].timer_at = time;
	return true;
}

static void note_release(struct releases *releases, s64 time)
{
	releases->times[releases->count++ % MAX_JOBS_KEPT] = time;
}

static void send_event(struct event *event)
{
	static const char *const names[] = {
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
	};
	struct thread *thread = thread_of(event->tid);

	say("cpu %u traces %s: thread %d, cpu %u, laxity %lld, %lld %lld %lld", this_cpu(),
	    names[event->kind], event->tid, event->cpu, event->laxity, event->value[0], event->value[1],
	    event->value[2]);
	expect_unlocked();
	tally(names[event->kind]);
	/* MAX_STEPS would hide two jobs that take a CPU from each other. */
	if (event->kind == TRACED_PREEMPT && current != &outside)
		expect(self->preemptions++ < 4 * THREADS, "thread %d preempts for ever", event->tid);
	if (thread && event->kind == TRACED_RELEASE)
		note_release(&thread->inferred, event->value[0]);
}

static void send_alert(enum alert_kind kind, s32 tid)
{
	expect_unlocked();
	machine.alerts |= 1 << kind;
	expect(kind < BROKEN_UNFILED || machine.expected_alerts & 1 << kind,
	       "the patrol reports fault %d of thread %d", kind, tid);
}

static struct ticket ticket_of(const struct thread *thread)
{
	struct ticket ticket = nr_tags ? thread->ticket : (struct ticket){};

	return ticket.slot && job_at(ticket.slot)->serial == ticket.serial ? ticket : (struct ticket){};
}

static u64 seats_in(u32 id, u64 affinity)
{
	return affinity >> domains[id].cpu[0] & domains[id].real_time;
}

static u64 seats_if_waiting(s32 tid, u32 domain)
{
	const struct thread *thread = thread_of(tid);

	expect_unlocked();
	if (!thread || !thread->runnable || cpus[thread->cpu].current == tid)
		return 0;
	return has_own_cpu(job_at(ticket_of(thread).slot)) ? 0 : seats_in(domain, thread->affinity);
}

static void ask_policy(struct decision *decision, const struct domain *domain, s64 time)
{
	if (domain->ready)
		decide(decision, domain, time);
}

static void tell_policy(u32 slot)
{
	expect_unlocked();
}

static void on_alarm(struct domain *domain, s64 time)
{
	expect_unlocked();
}
