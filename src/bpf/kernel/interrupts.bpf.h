/* SPDX-License-Identifier: GPL-2.0-only */
/* Interrupts stop a CPU's own time. runtime/bpf/interrupts.rs has the tracepoints for each program. */
#pragma once

#include "platform.bpf.h"

SEC("raw_tp")
int hard_interrupt_begins(void *unused)
{
	return intrusion_begins(HARD_INTERRUPT);
}

SEC("raw_tp")
int hard_interrupt_ends(void *unused)
{
	return intrusion_ends(HARD_INTERRUPT);
}

SEC("raw_tp")
int soft_interrupt_begins(void *unused)
{
	return intrusion_begins(SOFT_INTERRUPT);
}

SEC("raw_tp")
int soft_interrupt_ends(void *unused)
{
	return intrusion_ends(SOFT_INTERRUPT);
}
