/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/* See Documentation/admin-guide/mm/move_pages2.rst. */
#ifndef _UAPI_LINUX_MOVE_PAGES2_H
#define _UAPI_LINUX_MOVE_PAGES2_H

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

#define MOVE_PAGES2_BATCH_DEFAULT	512	/* what a batch of 0 means */
#define MOVE_PAGES2_BATCH_MAX		65536	/* what a larger batch means */

#endif /* _UAPI_LINUX_MOVE_PAGES2_H */
