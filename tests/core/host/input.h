/* SPDX-License-Identifier: GPL-2.0-only */
/* The numbers that the Rust side sends on standard input, a line for each seed. */
#pragma once

#include "trial.h"

static void skip_lines(u64 count)
{
	for (int letter; count && (letter = getchar()) != EOF;)
		count -= letter == '\n';
}

static s64 read_number(void)
{
	s64 number;

	expect(scanf("%lld", &number) == 1, "the input lacks a number");
	return number;
}

static struct tag read_tag(void)
{
	struct tag tag;

	tag.wcet = read_number();
	tag.deadline = read_number();
	tag.period = read_number();
	return tag;
}

static struct lane_grant read_grant(void)
{
	struct lane_grant grant = {};

	grant.limit = read_number();
	grant.period = read_number();
	for (struct leg *leg = grant.legs; leg < grant.legs + 2; leg++) {
		leg->budget = read_number();
		leg->deadline = read_number();
		leg->allowance = read_number();
		leg->lane = read_number();
	}
	return grant;
}
