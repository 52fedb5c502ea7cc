/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Move pages between NUMA nodes: see move_pages2(2).
 *
 * For C and C++. It needs no library, and neither the patched kernel's headers
 * nor a feature test macro. <libmove_pages2.h> has a library that also works on
 * kernels without the call.
 */
#ifndef MOVE_PAGES2_H
#define MOVE_PAGES2_H

#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Where the kernel's header is at hand, its structures serve. */
#ifdef __has_include
#if __has_include(<linux/move_pages2.h>)
#include <linux/move_pages2.h>
#endif
#endif

/* These match <linux/move_pages2.h> token for token, so both can be included. */
#ifndef __NR_move_pages2
#define __NR_move_pages2 462
#endif

#define MOVE_PAGES2_ASYNC 0 /* never wait for a lock or for writeback */
#define MOVE_PAGES2_SYNC_LIGHT 1 /* may wait for a lock */
#define MOVE_PAGES2_SYNC 2 /* wait for both */
#define MOVE_PAGES2_SYNC_NO_COPY 3 /* as SYNC, but pages may arrive zeroed */

/* Flags, ORed into the mode */
#define MOVE_PAGES2_SHARED 0x100 /* also pages that are mapped more than once */
#define MOVE_PAGES2_POPULATE 0x200 /* also pages that are not mapped yet */
#define MOVE_PAGES2_LIVE 0x400 /* keep pages readable while they are copied */
#define MOVE_PAGES2_EXCHANGE 0x800 /* evict nothing, and let pages trade places */
#define MOVE_PAGES2_RANGES 0x1000 /* take address ranges, of any process */

#define MOVE_PAGES2_BATCH_DEFAULT 512 /* what a batch of 0 stands for */
#define MOVE_PAGES2_BATCH_MAX 65536 /* larger batches act as this */

/* The flags of one range */
#define MOVE_PAGES2_RANGE_FROM 1 /* only pages that are on node `from` */
#define MOVE_PAGES2_RANGE_DRY_RUN 2 /* only count */

#ifndef MOVE_PAGES2_OPTIONS_SIZE_VER0
#define MOVE_PAGES2_OPTIONS_SIZE_VER0 16

/* A structure can't be defined twice, so the kernel's header must not follow. */
#ifndef _LINUX_MOVE_PAGES2_H
#define _LINUX_MOVE_PAGES2_H
#endif
#ifndef _UAPI_LINUX_MOVE_PAGES2_H
#define _UAPI_LINUX_MOVE_PAGES2_H
#endif

struct move_pages2_range {
	unsigned long long start, len; /* bytes; every page that they touch */
	int to, from;
	unsigned int flags; /* MOVE_PAGES2_RANGE_* */
	int error; /* out: 0, or a negative errno of the range or of one page */
	unsigned long long done; /* out: bytes from `start` that were dealt with */
	unsigned long long moved, in_place, failed; /* out: their base pages */
};

struct move_pages2_options {
	int pidfd; /* the process, or -1 for the caller */
	unsigned int reserved; /* 0 */
	unsigned long long limit; /* base pages to move or fail; 0 is no limit */
};
#endif

/* Strict ISO C hides this declaration. */
#if !defined(__cplusplus) && !defined(_DEFAULT_SOURCE) && \
	!defined(_GNU_SOURCE) && !defined(_BSD_SOURCE)
long syscall(long, ...);
#endif

/*
 * Returns 1 if the call can be used now with all of these flags, else 0.
 * Harmless on every kernel, and leaves errno alone.
 */
static inline int move_pages2_supports(int flags)
{
#if defined(__x86_64__) && !defined(__ILP32__)
	int node = 0, saved = errno;
	long result = syscall(__NR_move_pages2, 0L, 0L, &node, 0L, 0L + flags,
			      0L);

	errno = saved;
	return result == 0;
#else
	(void)flags;
	return 0;
#endif
}

/* Returns 1 if the call can be used now, else 0. */
static inline int move_pages2_available(void)
{
	return move_pages2_supports(0);
}

/*
 * Moves the page that holds pages[i] to nodes[i], and sets status[i] to that
 * node or to a negative errno. Returns the number of negative statuses, or -1
 * with errno set: to ENOSYS on every kernel without the call, and in a thread
 * that seccomp bars from it.
 *
 * A huge page whose addresses have several targets is split. One that can't be,
 * such as a hugetlb page, goes to one of them, and the entries that named
 * another get -EXDEV.
 *
 * With nodes == NULL it only asks where the pages are, on any kernel.
 */
static inline long move_pages2(unsigned long count, void **pages,
			       const int *nodes, int *status, int mode,
			       int batch)
{
	long result;

	/* Since Linux 6.10, number 462 with a null third argument is mseal. */
	if (!nodes) {
		const int clash = MOVE_PAGES2_POPULATE | MOVE_PAGES2_EXCHANGE;
		const int known = MOVE_PAGES2_SYNC_NO_COPY | clash |
				  MOVE_PAGES2_SHARED | MOVE_PAGES2_LIVE |
				  MOVE_PAGES2_RANGES;

		if ((mode & ~known) || (mode & clash) == clash || batch < 0) {
			errno = EINVAL;
			return -1;
		}
		return syscall(SYS_move_pages, 0L, count, pages, nodes, status,
			       0L);
	}

	result = syscall(__NR_move_pages2, count, pages, nodes, status,
			 0L + mode, 0L + batch);
	/* A stock mseal answers EINVAL, and a seccomp filter what it likes. */
	if (result == -1 && !move_pages2_available())
		errno = ENOSYS;
	return result;
}

/*
 * Moves the pages of each range to its node `to`, and sets its outputs. Returns
 * the number of ranges with an error, or -1 with errno set: to ENOSYS on every
 * kernel without MOVE_PAGES2_RANGES. That flag need not be in the mode.
 *
 * With options == NULL, the pages are the caller's and there is no limit.
 *
 * A limit or any signal ends the call early, and that is no error. Go on from
 * start + done in the first range whose `done` is below its `len`.
 */
static inline long move_pages2_ranges(unsigned long count,
				      struct move_pages2_range *ranges,
				      const struct move_pages2_options *options,
				      int mode, int batch)
{
	const struct move_pages2_options own = { -1, 0, 0 };
	long result = syscall(__NR_move_pages2, count, ranges,
			      options ? options : &own, sizeof(own),
			      0L + (mode | MOVE_PAGES2_RANGES), 0L + batch);

	if (result == -1 && !move_pages2_supports(MOVE_PAGES2_RANGES))
		errno = ENOSYS;
	return result;
}

#endif /* MOVE_PAGES2_H */
