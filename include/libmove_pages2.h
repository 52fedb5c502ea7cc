/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * libmove_pages2: moves pages between NUMA nodes, with move_pages2(2) where the
 * kernel has it, and with Linux's own calls where it hasn't.
 *
 * Build with `pkg-config --cflags --libs libmove_pages2`.
 *
 * A page or a range that fails is no error: a move returns how many did. On an
 * error a function returns -1, and sets errno and mp2_last_error():
 *
 *   ENOSYS  The kernel lacks something, and the fallback is off or can't stand in.
 *   EINVAL  A bad setting, a misaligned array, or a status array that overlaps another.
 *   EFAULT  An array is NULL, or (from Linux 5.14 on) can't be read or written.
 *   E2BIG   A count is above INT_MAX.
 *
 * Any other is the kernel's: see move_pages2(2). An array of no elements may be
 * NULL. The functions may run in several threads at once. They allocate memory,
 * so they are not for signal handlers.
 */
#ifndef LIBMOVE_PAGES2_H
#define LIBMOVE_PAGES2_H

#include <stddef.h>

#include "move_pages2.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The settings of a move. A NULL pointer stands for MP2_MOVER_INIT. */
struct mp2_mover {
	int mode; /* a mode, with any flags but MOVE_PAGES2_RANGES */
	int batch; /* 0 is the default */
	int threads; /* for mp2_move_memory(); 0 is 1 */
	int fallback; /* 1 allows Linux's own calls, and 0 does not */
	int reserved[4]; /* zeroes */
};

#define MP2_MOVER_INIT { MOVE_PAGES2_SYNC, 0, 1, 1, { 0, 0, 0, 0 } }

/*
 * The caller's own pages
 */

/*
 * Moves the page that holds pages[i] to nodes[i], and sets status[i] to that
 * node or to a negative errno.
 */
long mp2_move_pages(const struct mp2_mover *mover, size_t count,
		    void *const *pages, const int *nodes, int *status);

/*
 * Moves every page that the bytes touch, on the mover's threads. `status` is
 * NULL, or has an element for each 4096-byte page that they touch. In mode 3,
 * no byte outside them changes.
 */
long mp2_move_memory(const struct mp2_mover *mover, const void *start,
		     size_t len, int node, int *status);

/* Pages with one target, and room for a status for each. */
struct mp2_list {
	size_t count;
	void *const *pages;
	int *status;
	int node;
};

/*
 * Moves two lists of any length under MOVE_PAGES2_EXCHANGE, so that their pages
 * trade places if the nodes are full. It has no fallback, and no mode 3.
 */
long mp2_exchange(const struct mp2_mover *mover, const struct mp2_list *promote,
		  const struct mp2_list *demote);

/* Sets status[i] to the node of the page that holds pages[i]. Returns 0. */
long mp2_query(size_t count, void *const *pages, int *status);

/*
 * Ranges of any process. `pidfd` is -1 for the caller. There is no mode 3.
 */

/* Returns a pidfd for the process, which the caller closes. */
int mp2_open_process(int pid);

/*
 * One call, which sets the outputs of the ranges. It ends early once `limit`
 * base pages have moved or failed, unless that is 0, or when a signal comes.
 */
long mp2_move_ranges(const struct mp2_mover *mover, int pidfd, size_t count,
		     struct move_pages2_range *ranges, unsigned long long limit);

/*
 * The same, but it starts each range at its `done`, and adds to its outputs.
 * With outputs of 0 it serves for the first call too. All is finished when
 * each `done` equals its `len`.
 */
long mp2_resume_ranges(const struct mp2_mover *mover, int pidfd, size_t count,
		       struct move_pages2_range *ranges,
		       unsigned long long limit);

/* Resumes until all is finished. */
long mp2_finish_ranges(const struct mp2_mover *mover, int pidfd, size_t count,
		       struct move_pages2_range *ranges);

/*
 * What the kernel has, and what happened
 */

/* Returns 1 if move_pages2 can be used now with these flags, else 0. */
int mp2_supports(int flags);

#define MP2_PATH_NONE 0 /* there was no move, or it ended with an error */
#define MP2_PATH_MOVE_PAGES2 1
#define MP2_PATH_FALLBACK 2 /* Linux's own calls */

/* Which calls did the work of this thread's last move. */
int mp2_last_path(void);

/* This thread's last error in words. Its next error overwrites the text. */
const char *mp2_last_error(void);

/*
 * Why a page or a range failed, and what to do about it. The texts last for
 * ever, and are empty where nothing failed.
 */
const char *mp2_status_cause(int status);
const char *mp2_status_remedy(int status);
const char *mp2_range_cause(const struct move_pages2_range *range);
const char *mp2_range_remedy(const struct move_pages2_range *range);

/* The library's version, such as "0.1.0". */
const char *mp2_version(void);

#ifdef __cplusplus
}
#endif

#endif /* LIBMOVE_PAGES2_H */
