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
	MAX_CGROUPS = 16384, /* with the CPU controller */
	MAX_GROUPS = 2 * MAX_CGROUPS, /* those, and autogroups */
	MAX_BLOCKED = 64, /* Jobs that can lend their urgency at one time. */
	MAX_CHAIN = 4, /* How far a chain of holders is followed. */
	MAX_PROGRAMS =
		4096, /* Processes whose ids are equal modulo this lose their allowances together. */
	NAME_WORDS = 2,
};

/* Figures that the BPF half and Rust must agree on. */
enum tuning {
	/* How far into the queue rule 7 looks. Stopping short can only make it miss an overload. */
	DEMAND_DEPTH = 16,
	/* Untagged work's turn, and how long jobs may run before it is owed one: see core/share.h. */
	TURN = 1000000,
	MAX_CREDIT = 95000000,
	MAX_DEBT = 100000000,
	/* No turn is taken from an entitled job that is due within this time. */
	UNDISTURBED = 1000000000,
	/* The weight of untagged work at nice 0. */
	NORMAL_WEIGHT = 100,
	/* A job leaves its CPU when it is kicked, not when a slice ends. */
	JOB_SLICE = 1000000000,
	/* A thread that has waited for this long is starving: see kernel/starving.bpf.h. */
	STARVING = 1000000000,
	/* How long in each second a higher class may keep a CPU, as under the kernel's own scheduler.
	 */
	LONGEST_HELD = 950000000,
	/* A cgroup's cap counts as binding for this long after it was last reached. */
	CAP_MEMORY = 2000000000,
};

/* Where in its program a thread sleeps. The adapter makes up the others, from SITE_OTHERS on. */
enum site {
	SITE_NONE, /* It was met midway through something. */
	SITE_SIGNAL, /* anywhere, but a signal has cut that short */
	SITE_YIELD,
	SITE_OTHERS = 4,
};

enum policy { POLICY_LLZL_PLUS, POLICY_LLZL, POLICY_EDZL, POLICY_EDF };

/* See core/job/job.h for the transitions. */
enum job_state {
	JOB_FREE,
	JOB_NEW,
	JOB_ASLEEP,
	JOB_WAITING,
	JOB_LINKED,
	JOB_THROTTLED,
	JOB_PARKED,
};

/* See core/job/terms.h. */
enum stage { STAGE_PATIENT, STAGE_EAGER, STAGE_URGENT, STAGE_LATE, STAGE_LOST };

struct tag {
	s64 wcet;
	s64 deadline;
	s64 period;
};

struct counts {
	u64 jobs;
	u64 missed;
	u64 unclear; /* jobs that may have missed. The next release can settle one. */
	u64 overruns;
	u64 preemptions;
	u64 migrations;
};

enum wish_flags {
	WISH_TRUSTED = 1, /* It has its whole allowance from the first job. */
	WISH_RECLAIM = 2, /* Past its WCET it outweighs other untagged work. */
	WISH_SIGNAL = 4, /* The agent hears of each overrun. */
	WISH_ADOPT = 8, /* The agent hears when it takes a higher class. */
	WISH_GIVE_WAY = 16, /* Its sched_yield does not end its job. */
};

/* What was asked for beside the tag. */
struct wishes {
	s64 cap; /* on the allowance */
	s32 helpers[2]; /* the threads that answer its calls under `exec` */
	u32 flags;
	u32 padding;
};

/* What admission gives a thread: see src/lanes. A leg with no budget is absent. */
struct leg {
	s64 budget;
	s64 deadline;
	s64 allowance;
	u32 lane; /* the seat that is its home */
	u32 padding;
};

struct lane_grant {
	s64 limit;
	s64 period;
	struct leg legs[2];
};

/* The laxities at which a job's allowance is spent and it enters its lane, and its place there. */
struct terms {
	s64 reserve;
	s64 lane_reserve;
	s64 lane_deadline;
	s64 leg_budget; /* 0 if it has no lane */
	u32 lane;
};

/* A thread's place in the lanes' books. */
struct booking {
	struct lane_grant grant;
	struct lane_grant next_grant; /* takes over with the domain's edition `next_edition` */
	s64 booked; /* the release that its lanes go by */
	s64 claimed; /* the same, of the last job that entered one */
	s64 spent; /* of the budget that they answer for from `booked` */
	s64 left_lane;
	u32 next_edition; /* 0 if no grant is to come */
	u8 in_lane;
	u8 guaranteed; /* the thread had a lane when this job was released */
};

/* The CPU time that a job may have, and has had. */
struct budget {
	s64 remaining; /* as of `since` while the thread runs */
	s64 since; /* 0 while it does not */
	s64 granted; /* what the job may use itself */
	s64 used;
	s64 lent; /* used by the holder of a lock */
	s64 tokens;
	s64 debt; /* what has been lent, and not yet made up */
	s64 refilled;
	u64 rate; /* WCET / period, in fixed point */
	s64 cpu_time; /* what the thread's CPU clock is taken to read at `since` */
	s64 own_time; /* and what its CPU's own time was */
	u32 cpu; /* the one that the thread is on, while it has a `since` */
	u32 borrowed; /* that thread is not the job's own */
};

/* There is no allowance before `until`. */
struct wariness {
	s64 until;
	s64 pause; /* how long it is gone for, each time */
};

/* What the tagged threads of one process share. No lock guards it, as either of two writes will do. */
struct program {
	struct wariness wariness;
	s32 pid;
};

/* What a thread's jobs have shown of it, and the allowance that this has earned. */
struct conduct {
	s64 allowance;
	s64 jitter;
	struct wariness wariness;
	s32 pid;
};

/* How a thread's jobs begin and wait. */
struct rhythm {
	s64 began; /* the job's release, which a replenishment does not move */
	s64 ended; /* when it was last seen at work */
	s64 rest; /* for how long the thread had slept before */
	s64 waited; /* and for how long at most within the job, of its own accord */
	s64 signalled; /* when the thread woke for a handler, or 0 if it woke for its job */
	s64 beat; /* the expiry of a timer that may be on a grid, or 0 */
	u32 site; /* where the thread last slept */
	u32 top; /* and where before this job; SITE_NONE if we met it midway */
	u8 beats; /* how many timers in a row have kept to that grid */
	u8 releases; /* up to 255 */
	u8 is_settled; /* the job before began at the top too, or on the same grid */
	u8 is_forced; /* the thread's last sleep was */
	u8 is_led; /* another job woke this one */
	u8 is_vague; /* this job has had such a wake-up */
};

/* What the counters and the trace have been told of a job, so that they hear it once. */
struct told {
	u8 started; /* it is running as a job, not as untagged work */
	u8 has_run;
	u8 overran;
	u8 zero_traced;
};

/* What has been counted of the job in hand. */
struct verdict {
	u8 missed;
	u8 unclear;
};

/* A job's loan of its urgency to the holder of a lock. */
struct loan {
	s32 holders[MAX_CHAIN];
	s32 runner; /* the one of them that runs as the job, or 0 */
	u32 entry; /* one more than its place in `blocked`, or 0 if there is no loan */
	u64 own_seats;
	u64 lock; /* what the adapter knows the first holder's lock by, or 0 */
	u32 user; /* whose thread waits */
};

/* A job's place in a queue. */
struct queue_node {
	s64 key;
	s64 due; /* when the job's next promotion is */
	s64 soonest; /* the earliest `due` from here down */
	u32 parent;
	u32 child[2];
	u32 queued;
};

/*
 * A tagged thread and its current job. The lock of its domain guards it. A part that names a file of
 * core/ is written only there.
 */
struct job {
	struct queue_node node; /* queue.h */
	struct queue_node lane_node; /* queue.h; must follow `node` */
	s64 release; /* job/transitions.h */
	s64 deadline; /* job/transitions.h */
	u8 state;
	u8 stage; /* job/terms.h */
	struct told told; /* job/notes.h */
	struct verdict verdict; /* job/tally.h */
	u8 suspect; /* the last patrol found it out of place */

	u64 allowed; /* seats */
	u64 admitted_seats; /* where the agent takes it to run */
	s64 linked_at; /* 0 once it has started on that CPU */
	u32 seat; /* the one that it is linked to, or else its last */
	u32 domain;

	struct budget budget; /* job/budget.h */
	struct terms terms; /* job/terms.h */
	struct conduct conduct; /* job/allowance.h */
	struct rhythm rhythm; /* job/boundaries.h */
	struct booking booking; /* job/booking.h */
	struct loan loan; /* loans.h */
	struct counts counts; /* changes.h */

	/* For the adapters. */
	u64 name[NAME_WORDS];
	u64 contended; /* the kernel lock that its thread wants, or 0 */
	u32 contended_word; /* where in that the owner is named */
	u32 is_adopted; /* it was the agent that took its thread out of a higher class */
	u32 answers; /* a bit for each wake-up, the last lowest: whether its own program caused it */
	s32 called; /* the thread of its own program that it last woke, if it is adopted */
	u32 owes_settling; /* it has woken, and its domain has yet to be settled */
	u32 waking_cpu; /* one more than the CPU that began its last wake-up, or 0 if none was noted */

	struct wishes wishes; /* job/allowance.h */
	struct tag tag; /* job/budget.h */
	s32 tid;
	u32 serial; /* tells the slot's successive tags apart; must come last */
};

/* The jobs that have entered a lane, waiting or linked. */
struct lane {
	u32 queue; /* by `terms.lane_deadline` */
	u32 count;
	s64 busy_since;
};

/* CPUs that share a ready queue. Masks have a bit for each seat. */
struct domain {
	u32 ready; /* queue of WAITING jobs */
	u32 dormant; /* must follow `ready`; the queue of THROTTLED and PARKED jobs, by next release */
	u32 version; /* moves on at the end of every change */
	u32 nr_seats; /* up to the last that has been online */
	u32 alarm_timer; /* the timer that is set for `alarm` */
	s64 alarm;
	s64 agent_alarm; /* when the user engine wants to decide again */
	u64 real_time; /* are `eligible` and `online` */
	u64 usable; /* may run jobs now */
	u64 occupied; /* have a job linked */
	u64 idle;
	u64 quiet_cores; /* have no busy sibling */
	u64 background; /* last ran untagged work of little weight */
	struct counts counts;
	u32 linked[MAX_SEATS]; /* the job that each seat should run */
	u16 cpu[MAX_SEATS];
	u64 siblings[MAX_SEATS];
	u64 busy_lanes;
	u64 awaited_lanes; /* must all be quiet before the next edition of grants begins */
	u64 stale_loans; /* places in `blocked` */
	u32 edition;
	u32 drafting; /* the agent is still handing out the next edition */
	struct lane lanes[MAX_SEATS]; /* by home */
	u64 eligible; /* may run jobs, by the options */
	u64 online;
	s64 next_release; /* of a thread that its cgroup's cap holds back. It may be too early. */
	s64 last_release;
} __attribute__((aligned(64)));

/* The untagged work that a CPU runs. See kernel/preempt.bpf.h. */
struct slice {
	u64 vtime;
	u64 cost; /* 0 if there is none, or it is about to end */
	s64 began;
};

/* Threads that yield to each other in a CPU's local DSQ. See kernel/yield.bpf.h. */
struct ring {
	s64 ends;
	s64 looked;
	u64 cost; /* of the thread that began it */
	s64 passed_over; /* how many threads in the domain's queue are not yet due */
};

/* What the higher classes have taken of a CPU. See kernel/held.bpf.h. */
struct hold {
	s64 began; /* the present hold, or the last */
	s64 total; /* of those that have ended */
	s64 wanted; /* since when our threads have waited, and not had their due */
	s64 free_when_wanted;
	s64 timers_slept; /* when PREEMPT_RT's thread for timers was last known to have */
	u64 timer_sleeps; /* and how often it had */
	u64 rang; /* for the agent, in jiffies */
	s32 holder; /* the last program's thread in the present hold */
	s32 rang_for;
};

/* Written by the CPU itself, and by others only to get its attention. */
struct cpu_state {
	u32 domain;
	u32 seat;
	u32 running; /* the slot of the tagged thread that it does run */
	u32 runs_job; /* that thread runs as a job */
	u32 idle;
	s32 displaced; /* a thread left in its local DSQ by a higher class, for the user engine */
	s32 cut_off; /* how many kernel threads may be waiting for it with work left */
	u32 owes_moment; /* to one of them, at its next dispatch. A higher class may come first. */
	u32 kthread_woke; /* since its last switch, for the user engine */
	u32 has_agent; /* it runs a thread of the user engine's agent */
	u32 in_timeout; /* it is in the callback of one of the kernel's coarse timers */
	u32 own_softirqs; /* a bit for each that its thread has raised */
	s64 own_time; /* see core/own_time.h */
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
	u64 cpu_time; /* the running thread's CPU clock when its untagged work was last charged */
	u64 searched; /* for a starving thread, in jiffies, as are the next two */
	u64 relieved;
	u64 looked_abroad;
	u64 timers;
	s64 max_timer_lateness;
	u64 turns;
	s64 last_turn;
	u32 turn_kind;
	s32 current; /* the thread of ours that it runs */
	s32 host; /* a thread that has handed it to `guest`, until another runs */
	s32 guest;
	s32 changer; /* the agent's thread, while it is midway through a change here */
	u32 unsettled; /* one more than the domain that it has yet to settle, or 0 */
	u32 timer_failed;
	u32 in_order; /* its next thread was first among untagged work */
	u64 vtime; /* of the untagged work that it runs, or 0 since it was idle */
	struct hold hold;
	struct slice slice;
	struct ring ring;
	s32 yielder; /* that work, from its sched_yield until the CPU has chosen */
	u8 over_cap; /* that work's cgroup has used up its cpu.max */
	u8 near_cap; /* or soon will have, and a timer is set for that */
	u16 ran_a_while; /* the thread that last stopped had not only just begun */
	u32 abroad; /* the domain that it looks at next */
	u32 contended_abroad; /* a thread was waiting in the last, or here since */
	s32 kicker; /* see kick_cpu() */
	u32 kicker_waits; /* in its local DSQ */
	u32 speed; /* what it last asked for: see kernel/speed.bpf.h */
	u32 neighbour;
	u64 busy; /* with untagged work, since `paced` */
	s64 paced;
	s64 last_job;
	u64 timer_bases; /* the address of its struct hrtimer_cpu_base */
	u64 run_queue; /* and of its struct rq */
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
	TRACED_TERMS,
	TRACED_BLOCKED,
	TRACED_WOKEN,
	TRACED_REPLENISH,
	TRACED_BEHIND,
	TRACED_UNCLEAR,
	TRACED_SIGNALLED,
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

/* See user_interrupts(). */
enum answer { ASK_LATER = MAX_CPUS + 1 };

/* To give thread `tid` a slot, or to free one. */
struct tag_request {
	u32 slot;
	s32 tid;
	u32 domain;
	s32 pid; /* of its process */
	struct tag tag;
	struct wishes wishes;
};

struct grant_request {
	u32 slot;
	u32 domain;
	u64 seats;
	struct lane_grant grant;
};

enum alert_kind {
	ALERT_OVERRUN,
	ALERT_AFFINITY,
	ALERT_HEIR, /* A thread that may be adopted has started another. */
	ALERT_TABLES, /* The CPUs have changed, or a timer that nothing polls, or a cap binds. */
	/* States that cannot happen. See core/invariants.h. */
	BROKEN_UNFILED,
	BROKEN_FILED,
	BROKEN_LINK,
	BROKEN_ASLEEP,
	BROKEN_ALARM,
	BROKEN_STRANDED,
};

/* What the agent must hear of at once. */
struct alert {
	u32 kind;
	s32 tid;
	s32 heir;
};
