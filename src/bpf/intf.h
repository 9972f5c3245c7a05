/* SPDX-License-Identifier: GPL-2.0-only */
/* The tables and messages that the BPF half shares with Rust. Times are nanoseconds. */
#pragma once

#ifndef __VMLINUX_H__
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef int s32;
typedef unsigned long long u64;
typedef long long s64;
#endif

#define NEVER 0x7fffffffffffffffLL

/* Powers of two, so that a mask proves an index to the verifier. */
enum limits {
	MAX_JOBS = 8192, /* Slot 0 stands for "no job". */
	MAX_CPUS = 512,
	MAX_DOMAINS = 512,
	MAX_SEATS = 64, /* A seat is a CPU's number within its domain. */
	MAX_HOLDERS = 8,
	NAME_WORDS = 2,
};

enum policy { POLICY_LLZL_PLUS, POLICY_LLZL, POLICY_EDZL, POLICY_EDF };

/* See job.h for the transitions. */
enum job_state {
	JOB_FREE,
	JOB_NEW,
	JOB_ASLEEP,
	JOB_WAITING,
	JOB_LINKED,
	JOB_THROTTLED,
	JOB_PARKED,
};

enum standing { STANDING_URGENT, STANDING_NORMAL, STANDING_LOST };

struct tag {
	s64 wcet;
	s64 deadline;
	s64 period;
};

struct counts {
	u64 jobs;
	u64 missed;
	u64 overruns;
	u64 preemptions;
	u64 migrations;
};

/* A job's place in a queue. See queue.h. */
struct queue_node {
	s64 key;
	s64 work;
	s64 subtree_work;
	u32 parent;
	u32 child[2];
	u32 queued;
};

/* A tagged thread and its current job. The lock of its domain guards it. */
struct job {
	struct queue_node node;
	s64 release;
	s64 deadline;
	s64 remaining; /* as of `since` while the thread runs */
	s64 since; /* 0 while it does not */
	u64 allowed; /* seats */
	u32 seat; /* the one that it is linked to, or else its last */
	u32 domain;
	u32 cpu; /* the one that the thread is on, while it has a `since` */
	u8 state;
	u8 standing;
	u8 started; /* it is running as a job, not as untagged work */
	u8 has_run;
	u8 start_up; /* the job that tagging began */
	u8 blocked_on_lock;
	u8 miss_counted;
	u8 zero_traced;

	s32 tid;
	u32 serial; /* tells the slot's successive tags apart */
	struct tag tag;
	u64 rate; /* WCET / period, in fixed point */
	s64 tokens;
	s64 refilled;
	s64 slept;
	s64 woke;
	s64 used;
	s64 used_since_woke;
	s64 cpu_time; /* what the thread's CPU clock is taken to read at `since` */
	u64 name[NAME_WORDS];
	struct counts counts;
};

/* CPUs that share a ready queue. Masks have a bit for each seat. */
struct domain {
	u32 ready; /* queue of WAITING jobs */
	u32 dormant; /* must follow `ready`; the queue of THROTTLED and PARKED jobs, by next release */
	u32 version; /* moves on at the end of every change */
	u32 nr_seats;
	u32 alarm_timer; /* the timer that is set for `alarm` */
	s64 alarm;
	s64 agent_alarm; /* when the user engine wants to decide again */
	u64 real_time; /* may ever run jobs */
	u64 usable; /* may run jobs now */
	u64 occupied; /* have a job linked */
	u64 idle;
	u64 quiet_cores; /* have no busy sibling */
	u64 vtime; /* the clock of untagged work */
	struct counts counts;
	u32 linked[MAX_SEATS]; /* the job that each seat should run */
	u16 cpu[MAX_SEATS];
	u64 siblings[MAX_SEATS];
	u32 nr_holders;
	s32 holders[MAX_HOLDERS]; /* threads with locks that jobs wait for */
} __attribute__((aligned(64)));

/* Written only by the CPU itself, and by the user engine to get its attention. */
struct cpu_state {
	u32 domain;
	u32 seat;
	u32 running; /* the slot of the tagged thread that it does run */
	u32 runs_job; /* that thread runs as a job */
	u32 idle;
	s32 displaced; /* a thread left in its local DSQ by a higher class, for the user engine */
	s32 cut_off; /* a per-CPU kernel thread that lost it with work left */
	u32 kthread_woke; /* since its last switch, for the user engine */
	s64 withhold_at; /* when that class will have had it too long; NEVER if it has not */
	s64 turn_ends; /* of untagged work */
	s64 next_turn;
	s64 next_kthread; /* when an unbound or cut-off kernel thread may next interrupt a job */
	s64 spared_until; /* the user engine does not kick the kernel thread that runs before this */
	s64 kicked; /* when the user engine last kicked it for a job */
	s64 drain_until; /* see DRAIN_TIME */
	s64 credit; /* how much longer it may run jobs before untagged work is due a turn */
	s64 credited;
	s64 retry_at;
	s64 timer_at;
	u64 cpu_time; /* the running thread's CPU clock when it was last charged */
	u64 searched; /* for starving untagged work, in jiffies */
	u64 timers;
	s64 max_timer_lateness;
	u64 turns;
} __attribute__((aligned(64)));

enum verb {
	DECIDE_WAIT,
	DECIDE_ASSIGN,
	DECIDE_PREEMPT,
	DECIDE_LOSE,
	DECIDE_PROMOTE,
	/* Not the policy's to make. */
	DECIDE_WITHHOLD,
	DECIDE_RESTORE,
	DECIDE_TRACE_ZERO,
};

enum reason {
	REASON_ZERO_LAXITY,
	REASON_CROWD,
	REASON_VICTIM_LOST,
	REASON_OVERLOAD,
	REASON_PRIORITY,
	REASON_HIGHER_CLASS,
	REASON_UNTAGGED_SHARE,
};

struct decision {
	u32 verb;
	u32 job;
	u32 seat;
	u32 victim;
	u32 reason;
	u32 domain;
	u64 reaches_zero; /* filled in for the trace */
	s64 until;
};

/* See src/trace/event.rs for the meanings, and runtime/bpf/events.rs for the fields of each. */
enum event_kind {
	TRACED_TAG,
	TRACED_AFFINITY,
	TRACED_UNTAG,
	TRACED_RELEASE,
	TRACED_ASSIGN,
	TRACED_PREEMPT,
	TRACED_LOST,
	TRACED_ZERO_LAXITY,
	TRACED_START,
	TRACED_STOP,
	TRACED_COMPLETE,
	TRACED_RESUME,
	TRACED_MISS,
	TRACED_OVERRUN,
	TRACED_TIMER,
	TRACED_WITHHOLD,
	TRACED_RESTORE,
};

struct event {
	s64 time;
	u32 kind;
	u32 cpu;
	s32 tid;
	u32 dropped; /* events lost so far */
	s64 laxity;
	s64 value[3];
	u64 name[NAME_WORDS];
};

/* The user engine wants a CPU to run its linked job. */
struct summons {
	u32 cpu;
	u32 sent; /* it has just handed the job to scx_rustland_core */
};

/* To give thread `tid` a slot, or to free one. */
struct tag_request {
	u32 slot;
	s32 tid;
	u32 domain;
	u32 padding;
	struct tag tag;
};
