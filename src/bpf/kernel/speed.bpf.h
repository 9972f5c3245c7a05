/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * What each CPU asks of schedutil, which under sched_ext follows nothing else. A CPU that runs jobs
 * asks for full speed. Any other asks for as much as it is busy: more at once, and less by degrees.
 */
#pragma once

#include "runqueues.bpf.h"

#define FULL_SPEED 1024
#define SPEED_WINDOW (8 * MSEC)
/* Longer than the gaps between frames, which should not each begin at the lowest speed. */
#define SPEED_DECAY (64 * MSEC)
/* A change of speed takes time, which a periodic job should not have to wait for. */
#define FULL_AFTER_JOB (1000 * MSEC)

static inline bool expects_job(const struct cpu_state *cpu, s64 now)
{
	return cpu->last_job && now - cpu->last_job < FULL_AFTER_JOB;
}

static __always_inline void set_speed(u32 id, u32 speed)
{
	cpu_at(id)->speed = speed;
	scx_bpf_cpuperf_set(id, speed);
}

/* The CPU runs a job. */
static __always_inline void pace_job(u32 id)
{
	struct cpu_state *cpu = cpu_at(id);

	cpu->last_job = clock_on(id);
	if (cpu->speed != FULL_SPEED)
		set_speed(id, FULL_SPEED);
}

/* CPUs that share a clock get the most that any asks, so one that has gone idle must ask anew. */
static __always_inline void remind_neighbour(struct cpu_state *cpu, s64 now)
{
	u32 id = cpu->neighbour++ % nr_cpus;
	struct cpu_state *other = cpu_at(id);

	if (other->idle && other->speed > FULL_SPEED / 8 && now - other->paced > SPEED_DECAY &&
	    !expects_job(other, now)) {
		other->speed = 0;
		kick_cpu(id, SCX_KICK_IDLE);
	}
}

/* It asks even for the same again, as schedutil may have ignored it. */
__noinline int choose_speed(u32 id, s64 now)
{
	struct cpu_state *cpu = cpu_at(id);
	s64 elapsed = now - cpu->paced;
	u64 speed;

	speed = expects_job(cpu, now) ? FULL_SPEED : min(cpu->busy * FULL_SPEED / elapsed, FULL_SPEED);
	if (speed < cpu->speed)
		speed += (cpu->speed - speed) * max(SPEED_DECAY - elapsed, 0) / SPEED_DECAY;
	cpu->busy = 0;
	cpu->paced = now;
	set_speed(id, speed);
	remind_neighbour(cpu, now);
	return 0;
}

/* Needs the CPU's run-queue lock. */
static __always_inline void pace(u32 id)
{
	if (clock_on(id) - cpu_at(id)->paced >= SPEED_WINDOW)
		choose_speed(id, clock_on(id));
}
