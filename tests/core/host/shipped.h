/* SPDX-License-Identifier: GPL-2.0-only */
/* The BPF half as it ships. It finds scx/common.bpf.h in this folder. */
#pragma once

#include <scx/common.bpf.h>

/* The fault that is switched on, in a copy of the sources that has some: see ../faults.rs. */
static int planted;

/* Each seed has its own settings, so they may not be constant as they are in the kernel. */
#pragma clang diagnostic ignored "-Wincompatible-pointer-types-discards-qualifiers"
#define const
#include "main.bpf.c"
#undef const
