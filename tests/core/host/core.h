/* SPDX-License-Identifier: GPL-2.0-only */
/* The shipped core, and what it expects its includer to provide. */
#pragma once

#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#undef __always_inline
#define __always_inline inline
#define __noinline
#define __arg_nonnull
#define SETTING
#define READ_ONCE(place) (*(volatile __typeof__(place) *)&(place))
#define barrier() __asm__ volatile("" ::: "memory")
#define barrier_var(variable) __asm__ volatile("" : "+r"(variable))
#define can_loop count_loop()

static bool count_loop(void);

/* The fault that is switched on, in a copy of the core that has some: see ../faults.rs. */
static int planted;

#include "core/invariants.h"
#include "core/threads.h"
