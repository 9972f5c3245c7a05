// SPDX-License-Identifier: GPL-2.0-only
/*
 * The BPF half's policy and queue, compiled for the host. src/policy/twin.rs drives it.
 *
 * Each line of input is a word and seven numbers: the time, then the event's own. Each "decide"
 * prints one decision and carries it out.
 */
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include "policy.h"

static struct domain domain;
static s64 now;

static void enqueue(u32 slot)
{
	struct job *job = job_at(slot);

	job->remaining = remaining(job, now);
	job->since = 0;
	job->state = JOB_WAITING;
	queue_insert(&domain.ready, slot, rank(job), most(job->remaining, 0));
}

static void detach(u32 slot)
{
	struct job *job = job_at(slot);

	if (job->state == JOB_WAITING)
		queue_remove(&domain.ready, slot);
	if (job->state == JOB_LINKED) {
		domain.linked[job->seat] = 0;
		domain.occupied &= ~seat_bit(job->seat);
	}
	job->state = JOB_ASLEEP;
}

static void evict(u32 seat)
{
	u32 slot = linked_to(&domain, seat);

	if (slot) {
		detach(slot);
		enqueue(slot);
	}
}

static void carry_out(const struct decision *decision)
{
	struct job *job = job_at(decision->job);

	detach(decision->job);
	change_standing(decision);
	if (decision->verb == DECIDE_LOSE || decision->verb == DECIDE_PROMOTE) {
		enqueue(decision->job);
		return;
	}
	evict(decision->seat);
	domain.linked[decision->seat] = decision->job;
	domain.occupied |= seat_bit(decision->seat);
	job->state = JOB_LINKED;
	job->seat = decision->seat;
	job->since = now;
}

static void print(const struct decision *decision)
{
	static const char *const reasons[] = {
		[REASON_ZERO_LAXITY] = "ZeroLaxity", [REASON_CROWD] = "Crowd",
		[REASON_VICTIM_LOST] = "VictimLost", [REASON_OVERLOAD] = "Overload",
		[REASON_PRIORITY] = "Priority",
	};

	if (decision->verb == DECIDE_WAIT)
		printf("Wait %lld\n", decision->until);
	else if (decision->verb == DECIDE_ASSIGN)
		printf("Assign %u %u\n", decision->job, decision->seat);
	else if (decision->verb == DECIDE_PREEMPT)
		printf("%s %u %u %u\n", reasons[decision->reason], decision->job, decision->seat,
		       decision->victim);
	else
		printf("%s %u\n", decision->verb == DECIDE_LOSE ? "Lose" : "Promote", decision->job);
}

static void decide_once(void)
{
	struct decision decision = { .until = NEVER };

	decide(&decision, &domain, now);
	print(&decision);
	if (decision.verb != DECIDE_WAIT)
		carry_out(&decision);
}

static void begin(const s64 *value)
{
	memset(jobs, 0, sizeof(jobs));
	policy = value[0];
	margin = value[1];
	domain = (struct domain){ .nr_seats = value[2], .real_time = value[3], .usable = value[3] };
}

static void release(u32 slot, const s64 *value)
{
	detach(slot);
	*job_at(slot) = (struct job){
		.standing = STANDING_NORMAL,
		.release = value[0],
		.deadline = value[1],
		.remaining = value[2],
		.allowed = value[3],
		.seat = value[4],
	};
	enqueue(slot);
}

static bool handle(const char *word, const s64 *value)
{
	if (!strcmp(word, "begin")) {
		begin(value);
	} else if (!strcmp(word, "release")) {
		release(value[0], value + 1);
	} else if (!strcmp(word, "remove")) {
		detach(value[0]);
	} else if (!strcmp(word, "withhold")) {
		evict(value[0]);
		domain.usable &= ~seat_bit(value[0]);
	} else if (!strcmp(word, "restore")) {
		domain.usable |= seat_bit(value[0]);
	} else if (!strcmp(word, "prefer")) {
		domain.quiet_cores = value[0];
		domain.idle = value[1];
	} else if (!strcmp(word, "decide")) {
		decide_once();
	} else {
		return false;
	}
	return true;
}

int main(void)
{
	char word[16];
	s64 value[6];

	while (scanf("%15s %lld %lld %lld %lld %lld %lld %lld", word, &now, value, value + 1, value + 2,
		     value + 3, value + 4, value + 5) == 8) {
		if (!handle(word, value))
			return 1;
	}
	return !feof(stdin);
}
