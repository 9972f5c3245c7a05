/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Who has the lock that a thread waits for. A lock is known by the address of its *word*, which names
 * the owner: by a pointer in the kernel's memory, or by a thread's id in the program's.
 */
#pragma once

#include "timers.bpf.h"
#include "versions.bpf.h"

#define OWNER_FLAGS 7ULL
#define OWNED_BY_READERS 1
/* What contention_begin says of the kernel's locks on which threads sleep. */
enum contention { FOR_READING = 2, FOR_WRITING = 4, FOR_MUTEX = 32 };

/* Of futex(), in a program of the kernel's own width. A 32-bit one has two. */
SETTING s32 futex_call;
enum { FUTEX_CALL_32 = 240, FUTEX_TIME64_CALL = 422 };
enum { OPERATION_WAIT = 0, OPERATION_WAIT_BITSET = 9, OPERATION_MASK = 0x7f };
/* What glibc writes to a plain mutex before it waits for it, and adds to the owner's id in a robust
 * one. */
#define MUTEX_CONTENDED 2
#define HAS_WAITERS 0x80000000
/* Its type, and whether it is robust, protected, shared or elided. */
#define MUTEX_KINDS 0x3d3

/* The start of glibc's pthread_mutex_t. In a 32-bit program the last two change places. */
struct glibc_mutex {
	u32 lock;
	u32 count;
	s32 owner;
	u32 users;
	u32 kind;
};

struct found_lock {
	u64 word;
	s32 holder;
};

static __always_inline u64 read_word(u64 address)
{
	u64 value = 0;

	bpf_probe_read_kernel(&value, sizeof(value), (void *)address);
	return value;
}

static __always_inline s32 owner_in(u64 word)
{
	return BPF_CORE_READ((struct task_struct *)(read_word(word) & ~OWNER_FLAGS), pid);
}

/* The word of the priority-inheritance lock that a thread waits for, or 0. */
static __always_inline u64 pi_word(struct task_struct *p)
{
	if (!bpf_core_field_exists(p->pi_blocked_on) || !p->pi_blocked_on)
		return 0;
	return (u64)BPF_CORE_READ(p, pi_blocked_on, lock) +
	       bpf_core_field_offset(struct rt_mutex_base, owner);
}

/* The owner of that lock, for following a chain. */
__noinline s32 next_holder(s32 tid)
{
	struct task_struct *p = bpf_task_from_pid(tid);

	if (!p)
		return 0;
	tid = owner_in(pi_word(p));
	bpf_task_release(p);
	return tid;
}

/* A thread's id in its own pid namespace. */
static __always_inline s32 own_id(const struct task_struct *p)
{
	struct pid *pid = BPF_CORE_READ(p, thread_pid);

	return read_word((u64)pid + bpf_core_field_offset(struct pid, numbers) +
			 BPF_CORE_READ(pid, level) * bpf_core_type_size(struct upid));
}

/* The thread that the current one's process calls `id`, or 0. */
__noinline s32 find_sibling(s32 id)
{
	struct task_struct *p = bpf_get_current_task_btf(), *other;
	u64 head = (u64)BPF_CORE_READ(p, signal) +
		   bpf_core_field_offset(struct signal_struct, thread_head);
	u32 depth = zero;

	if (own_id(p) == p->pid) {
		other = bpf_task_from_pid(id);
		if (!other)
			return 0;
		id = other->tgid == p->tgid ? id : 0;
		bpf_task_release(other);
		return id;
	}
	for (u64 entry = read_word(head); entry && entry != head && depth++ < MAX_JOBS && can_loop;
	     entry = read_word(entry)) {
		other = (void *)(entry - bpf_core_field_offset(struct task_struct, thread_node));
		if (own_id(other) == id)
			return BPF_CORE_READ(other, pid);
	}
	return 0;
}

/*
 * Whether the current thread waits for a mutex of glibc's, which it reads. Other locks wait on a 2 as
 * well, as Rust's does, and their next words may hold anything.
 */
static __always_inline bool waits_for_mutex(struct task_struct *p, struct glibc_mutex *mutex)
{
	const struct pt_regs *regs = registers_of(p);
	u32 operation = argument(regs, 1) & OPERATION_MASK, awaited = argument(regs, 2);
	bool is_narrow = IS_32_BIT(regs);
	s32 call = CALL_NUMBER(regs);

	if (is_narrow ? call != FUTEX_CALL_32 && call != FUTEX_TIME64_CALL : call != futex_call)
		return false;
	if (bpf_probe_read_user(mutex, sizeof(*mutex), (void *)argument(regs, 0)) ||
	    mutex->lock != awaited)
		return false;
	if (!(is_narrow ? mutex->kind : mutex->users) ||
	    (is_narrow ? mutex->users : mutex->kind) & 0xffff & ~MUTEX_KINDS)
		return false;
	if (awaited != MUTEX_CONTENDED)
		return awaited == (mutex->owner | HAS_WAITERS);
	return operation == OPERATION_WAIT || (operation == OPERATION_WAIT_BITSET && argument(regs, 3));
}

/*
 * The lock that the current thread is going to sleep on. `contended` is the word of a kernel lock that
 * it wants, or 0. A program's memory could hold anything, so only a thread of the same process is
 * believed.
 */
__noinline int find_lock(struct found_lock *found __arg_nonnull, u64 contended)
{
	struct task_struct *p = bpf_get_current_task_btf();
	struct glibc_mutex mutex;

	*found = (struct found_lock){ pi_word(p) };
	/* Of a semaphore's readers the kernel knows only the last that came, which may have left. */
	if (contended && !(read_word(contended & ~OWNER_FLAGS) & contended & OWNED_BY_READERS))
		found->word = contended & ~OWNER_FLAGS;
	if (found->word) {
		found->holder = owner_in(found->word);
	} else if (waits_for_mutex(p, &mutex)) {
		found->word = argument(registers_of(p), 0) + offsetof(struct glibc_mutex, owner);
		found->holder = find_sibling(mutex.owner);
	}
	if (found->holder == p->pid)
		found->holder = 0;
	return 0;
}

/* Whether the current thread has the lock. The kernel's addresses are the upper half. */
__noinline bool still_holds(u64 word)
{
	struct task_struct *p = bpf_get_current_task_btf();
	s32 owner;

	if ((s64)word < 0)
		return owner_in(word) == p->pid;
	return bpf_probe_read_user(&owner, sizeof(owner), (void *)word) || owner == own_id(p);
}

/* Whether a sleeping thread waits for the job's lock. Those of a kernel lock do not say for which. */
static __always_inline bool shares_wait(struct task_struct *p, const struct job *job)
{
	if ((s64)job->loan.lock >= 0)
		return p->tgid == job->conduct.pid &&
		       argument(registers_of(p), 0) + offsetof(struct glibc_mutex, owner) ==
			       job->loan.lock;
	if (pi_word(p) == job->loan.lock)
		return true;
	return job->contended &&
	       (p->__state & (STATE_UNINTERRUPTIBLE | STATE_NO_LOAD)) == STATE_UNINTERRUPTIBLE;
}

/*
 * If the current thread has just given up a lock that a job waits for, the waiter that it wakes has it
 * next. That may have been spinning, and so is never queued anew.
 */
SEC("tp_btf/sched_waking")
int BPF_PROG(lock_passes, struct task_struct *heir)
{
	for_each_of(rest, blocked_places) {
		struct job *job = job_at(blocked_at(lowest_seat(rest)));

		if (job->loan.holders[0] != (s32)bpf_get_current_pid_tgid() || job->tid == heir->pid ||
		    !job->loan.lock || is_interrupted() || !shares_wait(heir, job) ||
		    still_holds(job->loan.lock))
			continue;
		hand_on(job, heir->pid);
		set_alarm(job->domain, clock_now());
	}
	return 0;
}

/* The job of the current thread, if it is tagged. This may run under any lock, so it looks nothing up.
 */
static __always_inline struct job *current_job(void)
{
	struct job *job = job_at(cpu_at(this_cpu())->running);

	return job->tid && job->tid == (s32)bpf_get_current_pid_tgid() ? job : NULL;
}

/* The lowest bit marks a semaphore. PREEMPT_RT has neither kind, but priority inheritance for both. */
SEC("tp_btf/contention_begin")
int BPF_PROG(lock_wanted, void *lock, u32 flags)
{
	struct job *job = flags == FOR_MUTEX || flags == FOR_READING || flags == FOR_WRITING ?
				  current_job() :
				  NULL;

	if (!job || !bpf_core_field_exists(struct mutex, owner))
		return 0;
	job->contended = address_of(lock);
	job->contended_word = flags == FOR_MUTEX ? bpf_core_field_offset(struct mutex, owner) :
						   bpf_core_field_offset(struct rw_semaphore, owner) |
							   OWNED_BY_READERS;
	return 0;
}

SEC("tp_btf/contention_end")
int BPF_PROG(lock_taken, void *lock)
{
	struct job *job = job_at(cpu_at(this_cpu())->running);

	if (job->contended && job->contended == address_of(lock))
		job->contended = 0;
	return 0;
}
