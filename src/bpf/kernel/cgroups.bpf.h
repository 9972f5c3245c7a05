/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The books of cgroups and autogroups, for untagged work. Their settings are read from the kernel's own
 * scheduler each time, since sched_ext does not report them all.
 *
 * A cgroup divides its part among its runnable threads and busy children, whose weights are its load:
 *
 *   cost = (NORMAL_WEIGHT / the thread's weight) * product over its cgroups of (load / weight)
 *
 * Where the kernel's own scheduler does so, a cgroup's weight counts once for each CPU that it could
 * keep busy.
 */
#pragma once

#include "dsqs.bpf.h"

#define UNIT_COST (1 << 16)
#define IDLE_COST (1024 * UNIT_COST / 3)
/* So that no product overflows. Such a thread still runs, as one that is starving. */
#define MAX_COST (1ULL << 32)

SETTING bool weights_count_cpus;

struct group {
	u32 parent;
	u32 weight;
	s32 cpus; /* that it may use */
	s32 threads; /* that are runnable, from here down */
	s32 load;
	u32 counted; /* what it has added to its parent's load */
	s64 quota;
	s64 used; /* of this period's quota. More than that is taken from later periods. */
	s64 period_ends;
};

struct group groups[MAX_GROUPS];
/* Some cgroup has reached its cpu.max. Until then nothing looks for the threads that one holds back. */
u32 caps_bind;
/* About when one last did. The agent attaches llzl_call_ends() only while that is recent. */
s64 cap_reached;

/* What a runnable thread has added to a load. */
struct member {
	u32 group;
	u32 weight;
	s64 lag; /* its virtual time less the clock, when it was last queued */
	bool at_edge; /* see caps.bpf.h */
};

struct {
	__uint(type, BPF_MAP_TYPE_TASK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct member);
} members SEC(".maps");

struct weighing {
	u64 cost;
	s64 capped_until; /* 0 if it may run */
	s64 quota_left; /* the least among its cgroups */
};

static inline struct group *group_at(u32 id)
{
	return &groups[within(id, MAX_GROUPS)];
}

/* The kernel rounds down an average of the runnable threads, which stays just short of their number. */
static inline u32 full_weight(const struct group *group)
{
	return READ_ONCE(group->weight) * max(min(READ_ONCE(group->threads) - 1, group->cpus), 1);
}

static inline u32 weight_due(const struct group *group)
{
	return READ_ONCE(group->load) > 0 ? full_weight(group) : 0;
}

/* Changes a cgroup's load and its number of threads, and those above it as far as that matters. */
__noinline int add_load(u32 id, s32 change, s32 threads)
{
	threads = weights_count_cpus ? threads : 0;
	while (id && can_loop) {
		struct group *group = group_at(id);
		u32 due;

		ordered(add, &group->load, change);
		ordered(add, &group->threads, threads);
		change = zero;
		/* Whoever exchanges last looks again, so no change by another CPU is lost. */
		do {
			due = weight_due(group);
			change += due - __sync_lock_test_and_set(&group->counted, due);
		} while (weight_due(group) != due && can_loop);
		id = change || threads ? group->parent : 0;
	}
	return 0;
}

/* Takes `ran` from a cgroup's quota. Returns when it will next have some, or 0 if it has now. */
__noinline s64 spend_quota(u32 id, const struct cap *cap __arg_nonnull, s64 ran)
{
	struct group *group = group_at(id);
	s64 now = clock_now(), ends = group->period_ends, used;

	if (group->quota != cap->quota) {
		group->quota = cap->quota;
		group->used = 0;
	}
	if (ends <= now) {
		u64 passed = (u64)(now - ends) / cap->period + 1;
		s64 owed = group->used + cap->burst;

		if (__sync_val_compare_and_swap(&group->period_ends, ends,
						ends + passed * cap->period) == ends)
			ordered(sub, &group->used,
				passed > (u64)max(owed, 0) / cap->quota ? owed : passed * cap->quota);
	}
	used = ordered(add, &group->used, ran) + ran;
	if (used < (s64)cap->quota)
		return 0;
	caps_bind = true;
	if (now - cap_reached > CAP_MEMORY / 2) {
		cap_reached = now;
		send_alert(ALERT_TABLES, 0);
	}
	return group->period_ends + (used / cap->quota - 1) * cap->period;
}

/* Holding these back would hold up others: the kernel, or a job that waits for an answer. */
static __always_inline bool is_never_capped(struct task_struct *p)
{
	return p->flags & (PF_KTHREAD | PF_EXITING) || p->tgid == agent_pid ||
	       must_stay(cpu_at(scx_bpf_task_cpu(p)), p->pid);
}

/* A cgroup on the way from a thread to the root, as the kernel has it now. */
struct level {
	u32 id;
	u32 parent;
	u32 weight;
	u32 below; /* the weight with which the thread, or the level before, counts here */
	u64 cpuset;
	struct cap cap;
};

/* Apart from the loop over the levels, in which the 6.12 verifier would multiply its branches. */
__noinline int weigh_level(struct weighing *weighing __arg_nonnull, struct level *level __arg_nonnull,
			   s64 ran)
{
	struct group *group = group_at(level->id);
	s32 cpus = group->threads > 2 ? count_cpus(level->cpuset) : group->cpus;
	u32 own;

	group->parent = level->parent;
	if (group->weight != level->weight || group->cpus != cpus) {
		group->weight = level->weight;
		group->cpus = cpus;
		add_load(level->id, 0, 0);
	}
	own = full_weight(group);
	/* A thread that woke to an idle CPU is in no load. */
	weighing->cost = weighing->cost * max(group->load, level->below) / own;
	weighing->cost = max(min(weighing->cost, MAX_COST), 1);
	if ((s64)level->cap.quota > 0) {
		weighing->capped_until =
			max(weighing->capped_until, spend_quota(level->id, &level->cap, ran));
		weighing->quota_left = min(weighing->quota_left, level->cap.quota - group->used);
	}
	level->below = own;
	return 0;
}

__noinline int weigh_in_groups(struct weighing *weighing __arg_nonnull,
			       struct task_struct *p __arg_trusted, s64 ran)
{
	struct level level = { .below = p->scx.weight };

	for (const struct task_group *tg = task_group_of(p); id_of(tg) && can_loop; tg = tg->parent) {
		level.id = id_of(tg);
		level.parent = id_of(tg->parent);
		level.weight = weight_of(tg);
		level.cpuset = weights_count_cpus ? cpuset_of(tg, p) : 0;
		level.cap = cap_of(tg);
		weigh_level(weighing, &level, ran);
	}
	if (weighing->capped_until && is_never_capped(p))
		*weighing = (struct weighing){ weighing->cost, .quota_left = NEVER };
	return 0;
}

static __always_inline bool is_grouped(const struct task_struct *p)
{
	return id_of(task_group_of(p));
}

/* Finds what a thread's time costs it and whether it may run, having charged its cgroups with `ran`. */
static __always_inline void weigh(struct weighing *weighing, struct task_struct *p, s64 ran)
{
	*weighing = (struct weighing){ .cost = NORMAL_WEIGHT * UNIT_COST / p->scx.weight,
				       .quota_left = NEVER };
	/* sched_ext rounds its weight up to that of nice 19, from a fifth of that. */
	if (p->policy == POLICY_IDLE)
		weighing->cost = IDLE_COST;
	if (is_grouped(p))
		weigh_in_groups(weighing, p, ran);
}

/*
 * A thread that has been weighed counts in its cgroup's load until it is next dequeued. The kernel does
 * that for any change of its cgroup or weight.
 */
__noinline int join_groups(struct task_struct *p __arg_trusted, s64 lag)
{
	struct member *member = bpf_task_storage_get(&members, p, 0, BPF_LOCAL_STORAGE_GET_F_CREATE);

	if (!member)
		return 0;
	member->lag = lag;
	if (member->group)
		return 0;
	member->group = id_of(task_group_of(p));
	member->weight = p->scx.weight;
	return add_load(member->group, member->weight, 1);
}

static __always_inline void leave_groups(struct task_struct *p)
{
	struct member *member = is_grouped(p) ? bpf_task_storage_get(&members, p, 0, 0) : NULL;

	if (member && member->group) {
		add_load(member->group, -member->weight, -1);
		member->group = 0;
	}
}
