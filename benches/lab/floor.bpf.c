/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * The least that a sched_ext scheduler can do and still run a waking thread at once. The kernel finds
 * it an idle CPU if there is one, and otherwise it preempts on the CPU where it slept. It keeps no
 * deadline.
 */
#define SEC(name) __attribute__((section(name), used))
#define KERNEL_FUNCTION __attribute__((section(".ksyms"), weak))

typedef unsigned long long u64;

#define DSQ_LOCAL (1ULL << 63 | 2)
#define ENQ_WAKEUP 1
#define ENQ_PREEMPT (1ULL << 32)
#define SLICE 20000000

/* The loader matches these with the kernel's by name. */
struct task_struct {
	int pid;
};

struct sched_ext_ops {
	void (*enqueue)(struct task_struct *, u64);
	char name[128];
};

/* The second is 6.12's name for the first. */
extern void scx_bpf_dsq_insert(struct task_struct *, u64, u64, u64) KERNEL_FUNCTION;
extern void scx_bpf_dispatch(struct task_struct *, u64, u64, u64) KERNEL_FUNCTION;

SEC("struct_ops/enqueue")
void enqueue(u64 *arguments)
{
	struct task_struct *p = (void *)arguments[0];
	u64 flags = arguments[1] & ENQ_WAKEUP ? ENQ_PREEMPT : 0;

	if (scx_bpf_dsq_insert)
		scx_bpf_dsq_insert(p, DSQ_LOCAL, SLICE, flags);
	else
		scx_bpf_dispatch(p, DSQ_LOCAL, SLICE, flags);
}

SEC(".struct_ops.link")
struct sched_ext_ops ops = { .enqueue = (void *)enqueue, .name = "floor" };

char _license[] SEC("license") = "GPL";
