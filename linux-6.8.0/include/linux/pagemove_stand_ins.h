/* SPDX-License-Identifier: GPL-2.0 */
/* The macros and inline functions that rust/kernel/stand_ins.rs needs. Not for C callers. */
#ifndef _LINUX_PAGEMOVE_STAND_INS_H
#define _LINUX_PAGEMOVE_STAND_INS_H

#include <linux/gfp.h>
#include <linux/types.h>

struct mm_struct;

enum pagemove_gfp {
	PAGEMOVE_GFP_KERNEL_ACCOUNT = (__force unsigned int)GFP_KERNEL_ACCOUNT,
	PAGEMOVE_GFP_NORETRY = (__force unsigned int)__GFP_NORETRY,
	PAGEMOVE_GFP_NOWARN = (__force unsigned int)__GFP_NOWARN,
	PAGEMOVE_GFP_RETRY_MAYFAIL = (__force unsigned int)__GFP_RETRY_MAYFAIL,
};

void *pagemove_alloc(size_t size, gfp_t gfp);
bool pagemove_copy_in(void *to, uintptr_t from, size_t size);
bool pagemove_copy_out(uintptr_t to, const void *from, size_t size);
void pagemove_mmap_lock(struct mm_struct *mm);
int pagemove_mmap_lock_killable(struct mm_struct *mm);
bool pagemove_mmap_trylock(struct mm_struct *mm);
void pagemove_mmap_unlock(struct mm_struct *mm);

#endif /* _LINUX_PAGEMOVE_STAND_INS_H */
