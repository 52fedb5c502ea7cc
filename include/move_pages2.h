/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/*
 * Move pages between NUMA nodes: see move_pages2(2).
 *
 * For C and C++. There is no library to link, and it needs neither the patched
 * kernel's headers nor a feature test macro.
 */
#ifndef MOVE_PAGES2_H
#define MOVE_PAGES2_H

#include <errno.h>
#include <sys/syscall.h>
#include <unistd.h>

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

#define MOVE_PAGES2_BATCH_DEFAULT 512 /* what a batch of 0 stands for */
#define MOVE_PAGES2_BATCH_MAX 65536 /* larger batches act as this */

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
				  MOVE_PAGES2_SHARED | MOVE_PAGES2_LIVE;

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

#endif /* MOVE_PAGES2_H */
