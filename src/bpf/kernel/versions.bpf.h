/* SPDX-License-Identifier: GPL-2.0-only */
/* All that reads the kernel's own structures, or differs between its versions or architectures. */
#pragma once

#include "platform.bpf.h"

#define STATE_DEAD 0x80
#define HRTIMER_BASES 8
/* What glibc writes to a mutex before it waits for it. */
#define MUTEX_CONTENDED 2
#define RQCF_REQ_SKIP 1

/* The numbers of nanosleep and clock_nanosleep, and of the calls that `exec` supervises. */
SETTING s32 nap_calls[2];
SETTING s32 supervised_calls[5];

extern const struct hrtimer_cpu_base hrtimer_bases __ksym __weak;
extern struct rq runqueues __ksym __weak;

/* A kernel address as a plain number, which is the only way to hand it to a global function. */
static __always_inline u64 address_of(const void *pointer)
{
	u64 address = 0;

	bpf_probe_read_kernel(&address, sizeof(address), &pointer);
	return address;
}

/* When the timer whose callback this CPU is in was due, on CLOCK_MONOTONIC, or 0. */
static __always_inline s64 running_timer_expiry(void)
{
	const struct hrtimer_cpu_base *bases;

	/* The symbol needs CONFIG_KALLSYMS_ALL. */
	if (!&hrtimer_bases)
		return 0;
	bases = bpf_this_cpu_ptr(&hrtimer_bases);
#pragma unroll
	for (int index = 0; index < HRTIMER_BASES; index++) {
		/* A base is larger on PREEMPT_RT, and libbpf does not adjust an array's stride. */
		const struct hrtimer_clock_base *base =
			(void *)bases->clock_base +
			index * bpf_core_type_size(struct hrtimer_clock_base);
		const struct hrtimer *timer = base->running;

		if (timer)
			return timer->_softexpires - base->offset;
	}
	return 0;
}

/*
 * This CPU is leaving idle. If it fetched its thread in ops.dispatch, 7.3 has asked its next switch not
 * to read the clock, and would credit the thread's time since its last tick to the one after it. A
 * reschedule now, which keeps the thread, uses that request up.
 */
static __always_inline void keep_cpu_clocks_true(u32 cpu)
{
	const struct rq *rq;

	if (!&runqueues)
		return;
	rq = bpf_this_cpu_ptr(&runqueues);
	if (bpf_core_field_exists(rq->clock_update_flags) && rq->clock_update_flags & RQCF_REQ_SKIP)
		scx_bpf_kick_cpu(cpu, 0);
}

/* The system call that a thread is in, or a negative number, and the call's first argument. */
#ifdef __TARGET_ARCH_arm64
#define CALL_NUMBER(regs) ((s32)(regs)->syscallno)
#define FIRST_ARGUMENT(regs) ((regs)->orig_x0)
#else
#define CALL_NUMBER(regs) ((s32)(regs)->orig_ax)
#define FIRST_ARGUMENT(regs) ((regs)->di)
#endif

static __always_inline const struct pt_regs *registers_of(struct task_struct *p)
{
	return (void *)bpf_task_pt_regs(p);
}

static __always_inline bool is_in_system_call(struct task_struct *p)
{
	return CALL_NUMBER(registers_of(p)) >= 0;
}

static __always_inline bool is_in_supervised_call(struct task_struct *p)
{
	s32 call = CALL_NUMBER(registers_of(p));

	return call == supervised_calls[0] || call == supervised_calls[1] ||
	       call == supervised_calls[2] || call == supervised_calls[3] ||
	       call == supervised_calls[4];
}

/* Where in its program a thread sleeps: a hash of its depth of calls and of what it waits on. */
static __always_inline u32 site_of(struct task_struct *p)
{
	const struct pt_regs *regs = registers_of(p);
	s32 call = CALL_NUMBER(regs);

	if (call == nap_calls[0] || call == nap_calls[1])
		return SITE_NAP;
	return ((regs->sp + call) * 0x9e3779b97f4a7c15 + FIRST_ARGUMENT(regs)) * 0x9e3779b97f4a7c15 >>
		       32 |
	       2 * SITE_NAP;
}

/* The owner of the priority-inheritance lock that a thread waits for, or 0. */
static __always_inline s32 pi_owner(struct task_struct *p)
{
	struct task_struct *owner;

	if (!bpf_core_field_exists(p->pi_blocked_on) || !p->pi_blocked_on)
		return 0;
	/* The lowest bit says that there are waiters. */
	owner = (void *)((u64)BPF_CORE_READ(p, pi_blocked_on, lock, owner) & ~1ULL);
	return BPF_CORE_READ(owner, pid);
}

/* The same by its id, for following a chain. */
__noinline s32 next_holder(s32 tid)
{
	struct task_struct *p = bpf_task_from_pid(tid);

	if (!p)
		return 0;
	tid = pi_owner(p);
	bpf_task_release(p);
	return tid;
}

/* The start of glibc's pthread_mutex_t. */
struct glibc_mutex {
	s32 lock;
	u32 count;
	s32 owner;
};

/*
 * The thread with the lock that `p`, the current thread, is going to sleep on, or 0. The kernel knows
 * the owner of a priority-inheritance lock. That of a plain mutex is in the program's memory, which
 * could hold anything, so only a thread of the same process is believed.
 */
static __always_inline s32 lock_holder(struct task_struct *p)
{
	struct pt_regs *regs = (void *)bpf_task_pt_regs(p);
	struct task_struct *holder;
	s32 owner = pi_owner(p);
	struct glibc_mutex mutex;
	bool same_process;

	if (owner)
		return owner;
	/* futex(mutex, FUTEX_WAIT, MUTEX_CONTENDED) */
	if (PT_REGS_PARM3_SYSCALL(regs) != MUTEX_CONTENDED ||
	    bpf_probe_read_user(&mutex, sizeof(mutex), (void *)PT_REGS_PARM1_CORE_SYSCALL(regs)) ||
	    mutex.lock != MUTEX_CONTENDED || mutex.owner == p->pid)
		return 0;
	holder = bpf_task_from_pid(mutex.owner);
	if (!holder)
		return 0;
	same_process = holder->tgid == p->tgid;
	bpf_task_release(holder);
	return same_process ? mutex.owner : 0;
}

static __always_inline bool can_evict_anywhere(void)
{
	if (__COMPAT_has_generic_reenq())
		return true;
	/* Or the compiler would join the two functions' addresses, which the verifier forbids. */
	barrier();
	return __COMPAT_scx_bpf_reenqueue_local_from_anywhere();
}

/*
 * A higher class has taken this CPU, so the threads in its local DSQ must find another. Newer
 * kernels do this from the sched_switch tracepoint, and older ones only from ops.cpu_release, which
 * the loader keeps for them alone.
 */
static __always_inline void evict_local_dsq(u32 cpu)
{
	if (scx_bpf_dsq_nr_queued(SCX_DSQ_LOCAL_ON | cpu) <= 0)
		return;
	if (__COMPAT_has_generic_reenq())
		scx_bpf_dsq_reenq___compat(SCX_DSQ_LOCAL, 0);
	else if (__COMPAT_scx_bpf_reenqueue_local_from_anywhere())
		scx_bpf_reenqueue_local___v2___compat();
}

/* The id of the DSQ of ours that holds `p`, or a built-in id if none does. */
static __always_inline u64 dsq_holding(struct task_struct *p)
{
	struct scx_dispatch_q *dsq = p->scx.dsq;

	return dsq ? dsq->id : SCX_DSQ_INVALID;
}
