/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/* See Documentation/admin-guide/mm/move_pages2.rst. */
#ifndef _UAPI_LINUX_MOVE_PAGES2_H
#define _UAPI_LINUX_MOVE_PAGES2_H

#include <linux/types.h>
#include <asm/unistd.h>

/* Where the table gives this number to mseal(), the two calls share it. */
#ifndef __NR_move_pages2
#define __NR_move_pages2		462
#endif

#define MOVE_PAGES2_ASYNC		0	/* wait for no folio lock or writeback */
#define MOVE_PAGES2_SYNC_LIGHT		1	/* wait for locks */
#define MOVE_PAGES2_SYNC		2	/* wait for locks and writeback */
#define MOVE_PAGES2_SYNC_NO_COPY	3	/* as SYNC, but pages may arrive zeroed */

/* Flags, ORed into the mode */
#define MOVE_PAGES2_SHARED		0x100	/* also pages that are mapped more than once */
#define MOVE_PAGES2_POPULATE		0x200	/* also pages that are not mapped yet */
#define MOVE_PAGES2_LIVE		0x400	/* keep pages readable while they are copied */
#define MOVE_PAGES2_EXCHANGE		0x800	/* evict nothing, and let pages trade places */
#define MOVE_PAGES2_RANGES		0x1000	/* take address ranges, of any process */

#define MOVE_PAGES2_BATCH_DEFAULT	512	/* what a batch of 0 means */
#define MOVE_PAGES2_BATCH_MAX		65536	/* what a larger batch means */

/* The flags of one range */
#define MOVE_PAGES2_RANGE_FROM		1	/* only pages that are on node @from */
#define MOVE_PAGES2_RANGE_DRY_RUN	2	/* only count */

/**
 * struct move_pages2_range - Addresses whose pages are to go to one node.
 * @start: The first byte.
 * @len: How many bytes. The range names every page that they touch.
 * @to: The node.
 * @from: See MOVE_PAGES2_RANGE_FROM.
 * @flags: MOVE_PAGES2_RANGE_*.
 * @error: Out: 0, the range's own negative errno, or that of one page that failed.
 * @done: Out: how many bytes from @start were dealt with.
 * @moved: Out: the base pages of those bytes that were moved.
 * @in_place: Out: those that were on @to already.
 * @failed: Out: those that are still elsewhere.
 */
struct move_pages2_range {
	__u64 start;
	__u64 len;
	__s32 to;
	__s32 from;
	__u32 flags;
	__s32 error;
	__u64 done;
	__u64 moved;
	__u64 in_place;
	__u64 failed;
};

/**
 * struct move_pages2_options - What holds for all ranges of a call.
 * @pidfd: The process whose pages move, or -1 for the caller.
 * @reserved: 0.
 * @limit: End the call once so many base pages have moved or failed. 0 means no limit.
 */
struct move_pages2_options {
	__s32 pidfd;
	__u32 reserved;
	__u64 limit;
};

#define MOVE_PAGES2_OPTIONS_SIZE_VER0	16

#endif /* _UAPI_LINUX_MOVE_PAGES2_H */
