/* SPDX-License-Identifier: GPL-2.0-only */
/* Interrupts stop a CPU's own time. runtime/bpf/interrupts.rs has the tracepoints for each program. */
#pragma once

#include "platform.bpf.h"

SEC("raw_tp")
int hardirq_begins(void *unused)
{
	return intrusion_begins(HARD_INTERRUPT);
}

SEC("raw_tp")
int hardirq_ends(void *unused)
{
	return intrusion_ends(HARD_INTERRUPT);
}

/* One that a thread raises is its own work, as the delivery of a packet over loopback is. */
SEC("tp_btf/softirq_raise")
int BPF_PROG(softirq_raised, u32 vector)
{
	cpu_at(this_cpu())->own_softirqs |= (u32)!is_interrupted() << (vector & 31);
	return 0;
}

SEC("raw_tp")
int BPF_PROG(softirq_begins, u32 vector)
{
	struct cpu_state *cpu = cpu_at(this_cpu());
	u32 own = cpu->own_softirqs & 1U << (vector & 31);

	cpu->own_softirqs &= ~own;
	return own ? 0 : intrusion_begins(SOFT_INTERRUPT);
}

SEC("raw_tp")
int softirq_ends(void *unused)
{
	return intrusion_ends(SOFT_INTERRUPT);
}
