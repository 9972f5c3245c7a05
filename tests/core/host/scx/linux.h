/* SPDX-License-Identifier: GPL-2.0-only */
/* As much of the kernel's structures and constants as the BPF half names. */
#pragma once

#include "intf.h"

enum { PF_EXITING = 0x4, PF_WQ_WORKER = 0x20, PF_KTHREAD = 0x200000 };
enum { SCX_TASK_QUEUED = 1, SCX_DEQ_SLEEP = 1 };
enum {
	SCX_ENQ_WAKEUP = 1,
	SCX_ENQ_HEAD = 2,
	SCX_ENQ_PREEMPT = 4,
	SCX_ENQ_REENQ = 8,
	SCX_ENQ_LAST = 16
};
enum { SCX_KICK_IDLE = 1, SCX_KICK_PREEMPT = 2 };
enum { BPF_RB_AVAIL_DATA, BPF_RB_RING_SIZE, BPF_RB_NO_WAKEUP, BPF_RB_FORCE_WAKEUP };
enum { BPF_LOCAL_STORAGE_GET_F_CREATE = 1, BPF_F_TIMER_ABS = 1, BPF_F_TIMER_CPU_PIN = 2 };
enum cpuhp_state { CPUHP_AP_ACTIVE };
enum cgroup_subsys_id { cpuset_cgrp_id };

#define SCX_DSQ_INVALID (1ULL << 63)
#define SCX_DSQ_LOCAL (SCX_DSQ_INVALID | 2)
#define SCX_DSQ_LOCAL_ON (3ULL << 62)

#define THREADS 16

struct cgroup {
	void *subsys[1];
};

struct cpumask {
	u64 bits;
};

struct list_head {
	struct list_head *next;
};

struct pt_regs {
	s64 orig_ax;
	u64 sp, cs, di, si, dx, r10, bx, cx;
};

struct rt_mutex {
	struct task_struct *owner;
};

#define rt_mutex_base rt_mutex

struct mutex {
	u64 owner;
};

struct rw_semaphore {
	u64 count, owner;
};

struct pid {
	u32 level;
	struct upid {
		s64 nr;
	} numbers[1];
};

struct rt_mutex_waiter {
	struct rt_mutex *lock;
};

struct cred {
	struct {
		u32 val;
	} uid;
};

struct task_group {
	struct {
		u32 id;
		struct cgroup *cgroup;
	} css;
	struct task_group *parent;
	u64 shares;
	struct cfs_bandwidth {
		u64 quota, period, burst;
	} cfs_bandwidth;
};

struct rq {
	u32 cpu;
	u32 clock_update_flags;
	s64 clock;
	struct {
		struct list_head runnable_list;
		u32 nr_running, flags;
	} scx;
};

struct scx_dispatch_q {
	u64 id;
	u32 count;
	bool by_vtime;
	struct task_struct *tasks[THREADS];
};

struct sigset {
	u64 sig[1];
};

struct sigpending {
	struct sigset signal;
};

struct signal_struct {
	struct sigpending shared_pending;
	struct list_head thread_head;
};

struct task_struct {
	struct pid *thread_pid;
	struct list_head thread_node;
	struct sigset blocked;
	struct sigpending pending;
	struct signal_struct *signal;
	void *rcu_blocked_node;
	s32 pid, tgid, prio, on_cpu;
	u32 __state, flags, policy, rt_priority, exit_state, nr_cpus_allowed;
	u64 gtime, nvcsw;
	char comm[16];
	struct cpumask cpus_mask, *cpus_ptr;
	struct cred *real_cred;
	struct cgroup *cgroups;
	struct task_group *sched_task_group;
	struct rt_mutex_waiter *pi_blocked_on;
	struct task_struct *pi_top_task;
	struct {
		u64 sum_exec_runtime;
	} se;
	struct {
		struct scx_dispatch_q *dsq;
		struct list_head runnable_node;
		u64 slice, dsq_vtime, runnable_at;
		u32 flags, weight;
	} scx;
};

struct hrtimer {
	struct hrtimer_clock_base *base;
	s64 _softexpires;
};

struct hrtimer_cpu_base {
	struct hrtimer_clock_base {
		struct hrtimer_cpu_base *cpu_base;
		struct hrtimer *running;
		s64 offset;
	} clock_base[8];
};

struct bpf_spin_lock {
	bool held;
};

struct timer_cell;

struct bpf_timer {
	int (*callback)(void *map, u32 *key, struct timer_cell *cell);
};

/* It sees only the threads that were in the DSQ when it began, and have not left since. */
struct bpf_iter_scx_dsq {
	struct scx_dispatch_q *dsq;
	u64 began;
	u32 seen; /* a bit for each thread */
	u64 slice, vtime; /* for the next move, unless 0 */
};

struct scx_cpu_release_args {
	struct task_struct *task;
};

struct scx_exit_info;

struct sched_ext_ops {
	s32 (*select_cpu)(struct task_struct *p, s32 prev_cpu, u64 flags);
	void (*enqueue)(struct task_struct *p, u64 flags);
	void (*dispatch)(s32 cpu, struct task_struct *prev);
	void (*running)(struct task_struct *p);
	void (*stopping)(struct task_struct *p, bool runnable);
	void (*quiescent)(struct task_struct *p, u64 flags);
	bool (*yield)(struct task_struct *p, struct task_struct *to);
	void (*tick)(struct task_struct *p);
	void (*set_cpumask)(struct task_struct *p, struct cpumask *mask);
	void (*enable)(struct task_struct *p);
	void (*cpu_release)(s32 cpu, struct scx_cpu_release_args *args);
	void *init, *disable, *cpu_online, *cpu_offline, *exit;
	u32 timeout_ms;
	const char *name;
};
