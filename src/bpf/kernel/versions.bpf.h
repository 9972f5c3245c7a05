/* SPDX-License-Identifier: GPL-2.0-only */
/* All that reads the kernel's own structures, or differs between its versions or architectures. */
#pragma once

#include "platform.bpf.h"

#define STATE_INTERRUPTIBLE 0x1
#define STATE_UNINTERRUPTIBLE 0x2
#define STATE_DEAD 0x80
#define STATE_NO_LOAD 0x400
#define HRTIMER_BASES 8
#define NORMAL_SHARES (1 << 20)
#define POLICY_BATCH 3
#define POLICY_IDLE 5
#define PF_USER_WORKER 0x4000

/* The numbers of the calls that wait for a signal, and of those that `exec` supervises. */
SETTING s32 signal_calls[3];
SETTING s32 supervised_calls[5];

/* The loader gives this itself, as many machines have no file of the kernel's configuration. */
extern const u32 CONFIG_HZ __kconfig;

/* Whether a time in jiffies is more than `span` ago. */
static inline bool is_older(u64 jiffies, s64 span)
{
	return (s64)(bpf_jiffies64() - jiffies) > (s64)((u64)span * CONFIG_HZ / (1000 * MSEC));
}

/* A kernel address as a plain number, which is the only way to hand it to a global function. */
static __always_inline u64 address_of(const void *pointer)
{
	u64 address = 0;

	bpf_probe_read_kernel(&address, sizeof(address), &pointer);
	return address;
}

/* Only its place in each CPU's own memory is used. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u64);
} landmark SEC(".maps");

static __always_inline u64 landmark_on(u32 cpu)
{
	u32 key = 0;

	return address_of(bpf_map_lookup_percpu_elem(&landmark, &key, cpu));
}

/*
 * Finds each CPU's timers, whose symbol a kernel has only with CONFIG_KALLSYMS_ALL. Per-CPU variables
 * lie equally far apart on every CPU, so one timer is enough. The loader attaches this for a moment.
 */
SEC("tp_btf/hrtimer_expire_entry")
int BPF_PROG(find_timer_bases, struct hrtimer *timer)
{
	u64 offset = address_of(timer->base->cpu_base) - landmark_on(this_cpu());

	for_each_below(id, nr_cpus)
		cpu_at(id)->timer_bases = landmark_on(id) + offset;
	return 0;
}

/* When the timer whose callback this CPU is in was due, on CLOCK_MONOTONIC, or 0. */
static __always_inline s64 running_timer_expiry(void)
{
	const struct hrtimer_cpu_base *bases =
		bpf_core_cast((void *)cpu_at(this_cpu())->timer_bases, struct hrtimer_cpu_base);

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

/* Whether a thread was preempted within an RCU read, so that grace periods wait for it. */
static __always_inline bool holds_up_rcu(const struct task_struct *p)
{
	return bpf_core_field_exists(p->rcu_blocked_node) && BPF_CORE_READ(p, rcu_blocked_node);
}

/* The step of CPU hotplug that gives a CPU to the scheduler, and takes it away. */
static __always_inline int activation_step(void)
{
	return bpf_core_enum_value(enum cpuhp_state, CPUHP_AP_ACTIVE);
}

/* A thread's cgroup, as the kernel's own scheduler has it. NULL if that knows no cgroups. */
static __always_inline const struct task_group *task_group_of(const struct task_struct *p)
{
	return bpf_core_field_exists(struct task_group, shares) ? p->sched_task_group : NULL;
}

struct autogroup___optional {
	unsigned long id;
} __attribute__((preserve_access_index));

struct task_group___optional {
	struct autogroup___optional *autogroup;
} __attribute__((preserve_access_index));

/*
 * 0 for the root, whose number is 1, and for a cgroup past the limit. Autogroups are numbered without
 * end, so two may share a place, and with it one weight.
 */
static __always_inline u32 id_of(const struct task_group *tg)
{
	const struct task_group___optional *session = (void *)tg;
	u32 id = tg ? tg->css.id : 1;

	if (!id && bpf_core_field_exists(session->autogroup))
		return MAX_CGROUPS + session->autogroup->id % (MAX_GROUPS - MAX_CGROUPS);
	return id > 1 && id < MAX_CGROUPS ? id : 0;
}

/* On the scale of cpu.weight and of threads' weights. That of cpu.idle is the least. */
static __always_inline u32 weight_of(const struct task_group *tg)
{
	return max((tg->shares * NORMAL_WEIGHT + NORMAL_SHARES / 2) / NORMAL_SHARES, 1);
}

/* The address of the cpuset that holds for `tg`, which is one of the thread's cgroups, or 0. */
static __always_inline u64 cpuset_of(const struct task_group *tg, const struct task_struct *p)
{
	u64 own = 0, threads = 0;
	u32 id;

	if (!bpf_core_enum_value_exists(enum cgroup_subsys_id, cpuset_cgrp_id))
		return 0;
	id = bpf_core_enum_value(enum cgroup_subsys_id, cpuset_cgrp_id);
	bpf_probe_read_kernel(&own, sizeof(own), (void *)&tg->css.cgroup->subsys + id * sizeof(own));
	/* Below the last cgroup that has one of its own, all share that. */
	if (!own)
		bpf_probe_read_kernel(&threads, sizeof(own),
				      (void *)&p->cgroups->subsys + id * sizeof(own));
	return own | threads;
}

/* CONFIG_CPUMASK_OFFSTACK decides which it is. */
struct cpuset___apart {
	struct cpumask *effective_cpus;
} __attribute__((preserve_access_index));

struct cpuset___within {
	struct cpumask effective_cpus[1];
} __attribute__((preserve_access_index));

__noinline u32 count_cpus(u64 cpuset)
{
	const struct cpuset___within *within = (void *)cpuset;
	const struct cpuset___apart *apart = (void *)cpuset;
	const void *words = NULL;
	u32 count = zero;

	if (bpf_core_field_exists(apart->effective_cpus))
		words = BPF_CORE_READ(apart, effective_cpus);
	else if (bpf_core_field_exists(within->effective_cpus))
		words = &within->effective_cpus;
	for_each_below(index, (nr_cpus + 63) / 64) {
		u64 word = 0;

		bpf_probe_read_kernel(&word, sizeof(word), words + index * sizeof(word));
		count += __builtin_popcountll(word);
	}
	return count ?: nr_cpus;
}

/* cpu.max and cpu.max.burst. */
struct cap {
	u64 quota;
	u64 period;
	u64 burst;
};

/* The quota is positive if the cgroup has one. */
static __always_inline struct cap cap_of(const struct task_group *tg)
{
	if (!bpf_core_field_exists(struct cfs_bandwidth, quota))
		return (struct cap){};
	return (struct cap){ tg->cfs_bandwidth.quota, tg->cfs_bandwidth.period,
			     tg->cfs_bandwidth.burst };
}

/* The system call that a thread is in, or a negative number, and its first four arguments. */
#ifdef __TARGET_ARCH_arm64
#define CALL_NUMBER(regs) ((s32)(regs)->syscallno)
#define IS_32_BIT(regs) ((regs)->pstate & 0x10)
#define ARGUMENTS(saved) { (saved)->orig_x0, (saved)->regs[1], (saved)->regs[2], (saved)->regs[3] }
#define ARGUMENTS_32 ARGUMENTS
#else
#define CALL_NUMBER(regs) ((s32)(regs)->orig_ax)
#define IS_32_BIT(regs) ((u16)(regs)->cs == 0x23)
#define ARGUMENTS(regs) { (regs)->di, (regs)->si, (regs)->dx, (regs)->r10 }
#define ARGUMENTS_32(regs) { (regs)->bx, (regs)->cx, (regs)->dx, (regs)->si }
#endif

static __always_inline u64 argument(const struct pt_regs *regs, const u32 index)
{
	u64 wide[] = ARGUMENTS(regs), narrow[] = ARGUMENTS_32(regs);

	/* Or the compiler would choose between two addresses, which the verifier forbids. */
	barrier_var(wide[index]);
	barrier_var(narrow[index]);
	return IS_32_BIT(regs) ? (u32)narrow[index] : wide[index];
}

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

/*
 * Where in its program a thread sleeps: a hash of its depth of calls and of what it waits on. A
 * condition variable waits on two neighbouring words in turn.
 */
static __always_inline u32 site_of(struct task_struct *p)
{
	const struct pt_regs *regs = registers_of(p);
	s32 call = CALL_NUMBER(regs);
	u64 pending = p->pending.signal.sig[0] | p->signal->shared_pending.signal.sig[0];
	u64 object = argument(regs, 0) & (argument(regs, 0) >> 16 ? ~7ULL : ~0ULL);
	u32 hash = ((regs->sp + call) * 0x9e3779b97f4a7c15 + object) * 0x9e3779b97f4a7c15 >> 32;

	if (is_in_supervised_call(p))
		return SITE_NONE;
	if (pending & ~p->blocked.sig[0] && call != signal_calls[0] && call != signal_calls[1] &&
	    call != signal_calls[2])
		return SITE_SIGNAL;
	return hash | SITE_OTHERS;
}

/* Whether a thread in `state` sleeps by no choice of its program's: for a page, a device or a kernel
 * lock. */
static __always_inline bool is_forced_to_sleep(struct task_struct *p, u32 state)
{
	return !(state & STATE_INTERRUPTIBLE) || !is_in_system_call(p);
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
	/* A kicker would only come back, and the kernel ejects a scheduler that does that too often. */
	if (scx_bpf_dsq_nr_queued(SCX_DSQ_LOCAL_ON | cpu) > (s32)cpu_at(cpu)->kicker_waits)
		scx_bpf_reenqueue_local_from_anywhere();
}

/* The id of the DSQ of ours that holds `p`, or a built-in id if none does. */
static __always_inline u64 dsq_holding(const struct task_struct *p)
{
	struct scx_dispatch_q *dsq = p->scx.dsq;

	return dsq ? dsq->id : SCX_DSQ_INVALID;
}
