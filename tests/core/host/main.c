// SPDX-License-Identifier: GPL-2.0-only
/*
 * The shipped BPF half on a simulated machine. ../main.rs builds and runs it.
 *
 *   usage: core-host TRIAL FIRST_SEED COUNT [FAULT] < INPUT
 *
 * It stops at the first check that fails. With a COUNT of 1 it prints all that happens.
 */
#include "shipped.h"

/* For speed, only the accesses of the shipped code are reported. */
#pragma clang attribute push(__attribute__((no_sanitize("coverage"))), apply_to = function)
#include "crowds.h"
#include "editions.h"
#include "repairs.h"
#include "twin.h"
#include "visits.h"

static const struct {
	const char *name;
	void (*run)(void);
	bool has_input;
} trials[] = {
	{ "races", try_races },	    { "jobs", try_jobs },
	{ "repairs", try_repairs }, { "editions", try_editions, true },
	{ "twin", try_twin, true }, { "visits", try_visits },
	{ "crowds", try_crowds },
};

int main(int count, char **words)
{
	for (u32 index = 0; count >= 4 && index < sizeof(trials) / sizeof(*trials); index++) {
		u64 first = atoll(words[2]), seeds = atoll(words[3]);

		if (strcmp(words[1], trials[index].name))
			continue;
		planted = count > 4 ? atoi(words[4]) : 0;
		verbose = seeds == 1;
		skip_lines(trials[index].has_input ? first : 0);
		create_coroutines();
		for (seed = first; seed < first + seeds; seed++) {
			dice = seed << 32;
			trials[index].run();
		}
		print_tallies();
		return 0;
	}
	fputs("usage: core-host TRIAL FIRST_SEED COUNT [FAULT] < INPUT\n", stderr);
	return 2;
}
#pragma clang attribute pop
