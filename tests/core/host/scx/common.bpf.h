/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * Stands in for scx's header of this name, and for libbpf's. ../helpers.h and ../dsqs.h define the
 * functions, but for those that only programs which no trial runs would call.
 */
#pragma once

#include <errno.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "linux.h"

#undef __always_inline
#define __always_inline inline
#define __noinline
#define __arg_nonnull
#define __arg_trusted
#define __kconfig
#define __ksym
#define __weak
#define preserve_access_index
#define READ_ONCE(place) (*(volatile __typeof__(place) *)&(place))
#define barrier() __asm__ volatile("" ::: "memory")
#define barrier_var(variable) __asm__ volatile("" : "+r"(variable))
#define can_loop count_loop()

/* Programs are plain functions, which are compiled only if they are used. */
#define SEC(name) __attribute__((internal_linkage, unused))
#define BPF_PROG(name, ...) name(__VA_ARGS__)
#define BPF_STRUCT_OPS BPF_PROG
#define BPF_STRUCT_OPS_SLEEPABLE BPF_PROG
#define SCX_OPS_DEFINE(name, ...) struct sched_ext_ops name = { __VA_ARGS__ }
#define UEI_DEFINE(name)
#define UEI_RECORD(name, info)

/* A map is known by its address. */
#define __uint(name, value) int name
#define __type(name, type) type *name
#define __array __type

/* The simulated kernel has every field and function, but may be one of those that need cpu_release. */
#define bpf_ksym_exists(name) true
#define bpf_core_field_exists(...) true
#define bpf_core_field_offset offsetof
#define bpf_core_type_size sizeof
#define bpf_core_enum_value_exists(type, name) false
#define bpf_core_enum_value(type, name) name
#define bpf_core_cast(pointer, type) ((type *)(pointer))
#define __COMPAT_scx_bpf_reenqueue_local_from_anywhere() false
bool __COMPAT_has_generic_reenq(void);

/* A read through a null pointer gives 0. */
#define READ_1(pointer, field) ((pointer) ? (pointer)->field : 0)
#define READ_2(pointer, first, second) READ_1(READ_1(pointer, first), second)
#define READ_3(pointer, first, second, third) READ_1(READ_2(pointer, first, second), third)
#define FOURTH(first, second, third, fourth, ...) fourth
#define BPF_CORE_READ_BITFIELD_PROBED(source, field) ((source)->field)
#define BPF_CORE_READ(pointer, ...) FOURTH(__VA_ARGS__, READ_3, READ_2, READ_1)(pointer, __VA_ARGS__)

#define bpf_for_each(kind, p, dsq, flags)                                                         \
	for (struct bpf_iter_scx_dsq iterator,                                                    \
	     *BPF_FOR_EACH_ITER = bpf_iter_scx_dsq_new(&iterator, dsq, flags) ? NULL : &iterator; \
	     BPF_FOR_EACH_ITER && (p = bpf_iter_scx_dsq_next(&iterator));)

/* Nothing is freed here, and no CPU changes its speed. */
#define bpf_rcu_read_lock()
#define bpf_rcu_read_unlock()
#define bpf_task_release(p) (void)(p)
#define bpf_iter_scx_dsq_destroy(iterator)
#define scx_bpf_put_cpumask(mask)
#define scx_bpf_cpuperf_set(cpu, speed)

#define bpf_cpumask_test_cpu(cpu, mask) ((mask)->bits >> (cpu) & 1)
#define scx_bpf_task_set_slice(p, time) ((p)->scx.slice = (time))
#define scx_bpf_task_set_dsq_vtime(p, time) ((p)->scx.dsq_vtime = (time))
#define scx_bpf_dsq_move_set_slice(iterator, time) ((iterator)->slice = (time))
#define scx_bpf_dsq_move_set_vtime(iterator, time) ((iterator)->vtime = (time))

static bool count_loop(void);

u64 bpf_ktime_get_ns(void);
u64 bpf_jiffies64(void);
u32 bpf_get_smp_processor_id(void);
u64 bpf_get_current_pid_tgid(void);
struct task_struct *bpf_get_current_task_btf(void);
struct task_struct *bpf_task_from_pid(s32 tid);
struct pt_regs *bpf_task_pt_regs(struct task_struct *p);
long bpf_probe_read_kernel(void *to, u32 size, const void *from);
long bpf_probe_read_kernel_str(void *to, u32 size, const void *from);
long bpf_probe_read_user(void *to, u32 size, const void *from);
void *bpf_map_lookup_elem(void *map, const u32 *key);
void *bpf_map_lookup_percpu_elem(void *map, const u32 *key, u32 cpu);
void *bpf_task_storage_get(void *map, struct task_struct *p, void *value, u64 flags);
u64 bpf_ringbuf_query(void *ring, u64 what);
long bpf_ringbuf_output(void *ring, void *data, u64 size, u64 flags);
void bpf_spin_lock(struct bpf_spin_lock *lock);
void bpf_spin_unlock(struct bpf_spin_lock *lock);
long bpf_timer_init(struct bpf_timer *timer, void *map, u64 clock);
long bpf_timer_set_callback(struct bpf_timer *timer, void *callback);
long bpf_timer_start(struct bpf_timer *timer, u64 time, u64 flags);

s32 scx_bpf_task_cpu(const struct task_struct *p);
struct cpumask *scx_bpf_get_online_cpumask(void);
bool scx_bpf_test_and_clear_cpu_idle(s32 cpu);
s32 scx_bpf_pick_idle_cpu(const struct cpumask *mask, u64 flags);
s32 scx_bpf_select_cpu_dfl(struct task_struct *p, s32 prev_cpu, u64 flags, bool *is_idle);
s32 scx_bpf_create_dsq(u64 id, s32 node);
s32 scx_bpf_dsq_nr_queued(u64 id);
void scx_bpf_dsq_insert(struct task_struct *p, u64 id, u64 slice, u64 flags);
void scx_bpf_dsq_insert_vtime(struct task_struct *p, u64 id, u64 slice, u64 vtime, u64 flags);
int bpf_iter_scx_dsq_new(struct bpf_iter_scx_dsq *iterator, u64 id, u64 flags);
struct task_struct *bpf_iter_scx_dsq_next(struct bpf_iter_scx_dsq *iterator);
bool scx_bpf_dsq_move(struct bpf_iter_scx_dsq *source, struct task_struct *p, u64 id, u64 flags);
bool scx_bpf_dsq_move_vtime(struct bpf_iter_scx_dsq *source, struct task_struct *p, u64 id, u64 flags);
bool scx_bpf_dsq_move_to_local(u64 id, u64 flags);
void scx_bpf_reenqueue_local(void);
void scx_bpf_reenqueue_local_from_anywhere(void);
