/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A queue of jobs in order of key: a treap whose nodes also sum the work below them.
 *
 * The kernel's rbtree will not do. On 6.12 it cannot be walked, which affinity needs, and it has
 * no sums, which the look-ahead needs. Each operation takes O(log n) steps.
 */
#pragma once

#include "table.h"

enum { LEFT, RIGHT };

static inline struct queue_node *node_at(u32 slot)
{
	return &job_at(slot)->node;
}

/* Ties go to the earlier deadline, then the earlier release, then the lower slot. */
static inline bool wins_tie(u32 a, u32 b)
{
	const struct job *first = job_at(a), *second = job_at(b);

	if (first->deadline != second->deadline)
		return first->deadline < second->deadline;
	if (first->release != second->release)
		return first->release < second->release;
	return a < b;
}

/* A hash of the slot. Heavier nodes sit higher, which keeps the tree balanced on average. */
static inline u32 node_weight(u32 slot)
{
	slot *= 0x9e3779b1;
	return (slot ^ slot >> 15) * 0x85ebca6b;
}

static inline u32 *child_of(u32 slot, u32 side)
{
	return &node_at(slot)->child[within(side, 2)];
}

/* The side of `parent` on which `slot` hangs. It has no branch, since each costs the verifier dear. */
static inline u32 side_of(u32 slot, u32 parent)
{
	u64 differs = node_at(parent)->child[RIGHT] ^ slot;

	barrier_var(differs);
	return (differs - 1) >> 63;
}

/* Puts `heir`, which may be no job, where `slot` hangs from `parent`. */
static inline void replace_child(u32 *root, u32 parent, u32 slot, u32 heir)
{
	if (parent)
		*child_of(parent, side_of(slot, parent)) = heir;
	else
		*root = heir;
	/* "No job" has a node too, whose parent nothing reads. */
	node_at(heir)->parent = parent;
}

/* Makes `slot` the parent of its parent. */
static inline void rotate_up(u32 *root, u32 slot)
{
	struct queue_node *node = node_at(slot);
	u32 above = node->parent;
	struct queue_node *parent = node_at(above);
	u32 side = side_of(slot, above);
	u32 inner = *child_of(slot, side ^ 1);
	s64 total = parent->subtree_work;

	replace_child(root, parent->parent, above, slot);
	*child_of(above, side) = inner;
	node_at(inner)->parent = above;
	*child_of(slot, side ^ 1) = above;
	parent->parent = slot;
	parent->subtree_work += node_at(inner)->subtree_work - node->subtree_work;
	node->subtree_work = total;
}

static inline void queue_insert(u32 *root, u32 slot, s64 key, s64 work)
{
	struct queue_node *node = node_at(slot);
	u32 parent = zero, side = zero;

	for (u32 at = *root; at && can_loop; at = *child_of(parent, side)) {
		struct queue_node *passed = node_at(at);

		passed->subtree_work += work;
		parent = at;
		side = key == passed->key ? wins_tie(at, slot) : passed->key < key;
	}
	*node = (struct queue_node){
		.key = key, .work = work, .subtree_work = work, .parent = parent, .queued = true
	};
	if (parent)
		*child_of(parent, side) = slot;
	else
		*root = slot;
	while (node->parent && node_weight(slot) > node_weight(node->parent) && can_loop)
		rotate_up(root, slot);
}

static inline void queue_remove(u32 *root, u32 slot)
{
	struct queue_node *node = node_at(slot);

	while (node->child[LEFT] && node->child[RIGHT] && can_loop) {
		u32 left = node->child[LEFT], right = node->child[RIGHT];

		rotate_up(root, node_weight(left) > node_weight(right) ? left : right);
	}
	node->queued = false;
	replace_child(root, node->parent, slot, node->child[LEFT] | node->child[RIGHT]);
	for (u32 at = node->parent; at && can_loop; at = node_at(at)->parent)
		node_at(at)->subtree_work -= node->work;
}

static inline u32 leftmost(u32 root)
{
	while (node_at(root)->child[LEFT] && can_loop)
		root = node_at(root)->child[LEFT];
	return root;
}

ALONE u32 queue_first(u32 root)
{
	return leftmost(root);
}

/* It calls no ALONE function, because BPF allows eight frames and rule 7 has used seven. */
ALONE u32 queue_next(u32 slot)
{
	u32 parent = node_at(slot)->parent;

	if (node_at(slot)->child[RIGHT])
		return leftmost(node_at(slot)->child[RIGHT]);
	while (parent && node_at(parent)->child[RIGHT] == slot && can_loop) {
		slot = parent;
		parent = node_at(slot)->parent;
	}
	return parent;
}

#define for_each_queued(slot, root) \
	for (u32 slot = queue_first(root); slot && can_loop; slot = queue_next(slot))

/* The work of the jobs whose key is below `key`. */
ALONE s64 queue_work_before(u32 root, s64 key)
{
	s64 work = zero;

	for (u32 at = root; at && can_loop;) {
		const struct queue_node *node = node_at(at);

		if (node->key < key) {
			work += node->subtree_work - node_at(node->child[RIGHT])->subtree_work;
			at = node->child[RIGHT];
		} else {
			at = node->child[LEFT];
		}
	}
	return work;
}
