/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * All that the core needs of the machine that it runs on. kernel/ and main.bpf.c define these. Only
 * lock() and unlock() may be called under a domain's lock.
 */
#pragma once

#include "basics.h"

struct domain_lock;

/* CLOCK_MONOTONIC. */
static s64 clock_now(void);
static u32 this_cpu(void);

static struct domain_lock *lock_of(u32 domain);
static void lock(struct domain_lock *lock);
static void unlock(struct domain_lock *lock);

/* Has a CPU choose its thread again, soon. */
static void kick(u32 cpu);
/* Keeps untagged work from being sent to an idle CPU. */
static void reserve_cpu(u32 cpu);

/* The timer that this CPU may set: its own, or one that all share. */
static u32 this_timer(void);
/* Has on_timer() called at `time`, in place of any earlier request. Returns whether it will be. */
static bool start_timer(u32 timer, s64 time);

int send_event(struct event *event);
static void send_alert(enum alert_kind kind, s32 tid);

/*
 * The seats of `domain` on which a thread that waits for a CPU may run. None if it does not wait, or
 * if its job has_own_cpu().
 */
u64 seats_if_waiting(s32 tid, u32 domain);

/* Makes the next decision for a domain, or says how long to wait. Most platforms call decide(). */
static void ask_policy(struct decision *decision, const struct domain *domain, s64 now);
/* Tells whoever decides that a job has changed, or with slot 0 that something else has. */
static void tell_policy(u32 slot);
/* A domain's alarm has gone off, and the domain is about to be settled. */
static void on_alarm(struct domain *domain, s64 now);
/* The time that was given to look_again() has come. */
static void check_cpu(u32 cpu, s64 now);
