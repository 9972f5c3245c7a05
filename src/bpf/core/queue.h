/* SPDX-License-Identifier: GPL-2.0-only */
/*
 * A queue of jobs in order of key: a treap whose nodes also know the earliest `due` below them.
 * A job has two nodes, so that it can be in its lane while it is in its domain's queue.
 *
 * The kernel's rbtree will not do. On 6.12 it cannot be walked, which affinity needs, and it has
 * no minima, which promotions need. Each operation takes O(log n) steps.
 */
#pragma once

#include "table.h"

enum { LEFT, RIGHT };
enum tree { TREE_DOMAIN, TREE_LANE };

/* One node of every job. It is a pointer because the verifier forgets a number's bounds in a loop. */
struct nodes;

static inline struct nodes *nodes_of(enum tree tree)
{
	struct nodes *nodes = (void *)jobs + tree * sizeof(struct queue_node);

	barrier_var(nodes);
	return nodes;
}

/* "No job" has nodes too. Their `soonest` is NEVER, and nothing reads their parents. */
static inline struct queue_node *node_in(struct nodes *nodes, u32 slot)
{
	return (void *)nodes + within(slot, MAX_JOBS) * sizeof(struct job);
}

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

static inline u32 *child_of(struct queue_node *node, u32 side)
{
	return &node->child[within(side, 2)];
}

/* These two have no branch, since each costs the verifier dear. */
static inline u32 side_of(u32 slot, const struct queue_node *parent)
{
	u64 differs = parent->child[RIGHT] ^ slot;

	barrier_var(differs);
	return (differs - 1) >> 63;
}

static inline s64 earlier(s64 a, s64 b)
{
	u64 gap = (u64)a - b;
	s64 sign = (s64)gap >> 63;

	barrier_var(sign);
	return b + (gap & sign);
}

static inline s64 soonest_below(struct nodes *nodes, const struct queue_node *node)
{
	return earlier(node->due, earlier(node_in(nodes, node->child[LEFT])->soonest,
					  node_in(nodes, node->child[RIGHT])->soonest));
}

/* Puts `heir`, which may be no job, where `slot` hangs from `parent`. */
static inline void replace_child(struct nodes *nodes, u32 *root, u32 parent, u32 slot, u32 heir)
{
	if (parent)
		*child_of(node_in(nodes, parent), side_of(slot, node_in(nodes, parent))) = heir;
	else
		*root = heir;
	node_in(nodes, heir)->parent = parent;
}

/* Makes `slot` the parent of its parent. */
static inline void rotate_up(struct nodes *nodes, u32 *root, u32 slot)
{
	struct queue_node *node = node_in(nodes, slot);
	u32 above = node->parent;
	struct queue_node *parent = node_in(nodes, above);
	u32 side = side_of(slot, parent);
	u32 inner = *child_of(node, side ^ 1);

	replace_child(nodes, root, parent->parent, above, slot);
	*child_of(parent, side) = inner;
	node_in(nodes, inner)->parent = above;
	*child_of(node, side ^ 1) = above;
	parent->parent = slot;
	node->soonest = parent->soonest;
	parent->soonest = soonest_below(nodes, parent);
}

/* `due` may not be negative. */
static __always_inline void queue_insert(struct nodes *nodes, u32 *root, u32 slot, s64 key, s64 due)
{
	struct queue_node *node = node_in(nodes, slot);
	u32 parent = zero, side = zero;

	for (u32 at = *root; at && can_loop; at = *child_of(node_in(nodes, parent), side)) {
		struct queue_node *passed = node_in(nodes, at);

		passed->soonest = earlier(passed->soonest, due);
		parent = at;
		side = key == passed->key ? wins_tie(at, slot) : passed->key < key;
	}
	node->key = key;
	node->due = node->soonest = due;
	node->parent = parent;
	node->child[LEFT] = node->child[RIGHT] = 0;
	node->queued = true;
	if (parent)
		*child_of(node_in(nodes, parent), side) = slot;
	else
		*root = slot;
	while (node->parent && node_weight(slot) > node_weight(node->parent) && can_loop)
		rotate_up(nodes, root, slot);
}

static __always_inline void queue_remove(struct nodes *nodes, u32 *root, u32 slot)
{
	struct queue_node *node = node_in(nodes, slot);

	while (node->child[LEFT] && node->child[RIGHT] && can_loop) {
		u32 left = node->child[LEFT], right = node->child[RIGHT];

		rotate_up(nodes, root, node_weight(left) > node_weight(right) ? left : right);
	}
	node->queued = false;
	replace_child(nodes, root, node->parent, slot, node->child[LEFT] | node->child[RIGHT]);
	for (u32 at = node->parent; at && can_loop; at = node->parent) {
		s64 soonest;

		node = node_in(nodes, at);
		soonest = soonest_below(nodes, node);
		if (soonest == node->soonest)
			break;
		node->soonest = soonest;
	}
}

static inline u32 leftmost(struct nodes *nodes, u32 root)
{
	while (node_in(nodes, root)->child[LEFT] && can_loop)
		root = node_in(nodes, root)->child[LEFT];
	return root;
}

/* The rest read a tree without the lock, and each has a loop, so each is a function of its own. */

__noinline u32 queue_first(u32 root)
{
	return leftmost(nodes_of(TREE_DOMAIN), root);
}

__noinline u32 lane_first(u32 root)
{
	return leftmost(nodes_of(TREE_LANE), root);
}

__noinline u32 queue_next(u32 slot)
{
	u32 parent = node_at(slot)->parent;

	if (node_at(slot)->child[RIGHT])
		return leftmost(nodes_of(TREE_DOMAIN), node_at(slot)->child[RIGHT]);
	while (parent && node_at(parent)->child[RIGHT] == slot && can_loop) {
		slot = parent;
		parent = node_at(slot)->parent;
	}
	return parent;
}

#define for_each_queued(slot, root) \
	for (u32 slot = queue_first(root); slot && can_loop; slot = queue_next(slot))

/* The first job whose key is `key` or more. */
__noinline u32 queue_first_from(u32 root, s64 key)
{
	u32 first = zero;

	while (root && can_loop) {
		bool counts = node_at(root)->key >= key;

		first = counts ? root : first;
		root = *child_of(node_at(root), !counts);
	}
	return first;
}

/* The first job that is due by `now`. */
__noinline u32 queue_first_due(u32 root, s64 now)
{
	while (node_at(root)->soonest <= now && can_loop) {
		struct queue_node *node = node_at(root);
		bool in_front = node_at(node->child[LEFT])->soonest <= now;

		if (!in_front && node->due <= now)
			return root;
		root = *child_of(node, !in_front);
	}
	return 0;
}
