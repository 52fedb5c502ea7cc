// SPDX-License-Identifier: GPL-2.0
/* Helpers for Rust: what later kernels have in rust/helpers. */

#include <linux/mm.h>
#include <linux/pagemove_stand_ins.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

void *pagemove_alloc(size_t size, gfp_t gfp)
{
	return kvmalloc(size, gfp);
}

bool pagemove_copy_in(void *to, uintptr_t from, size_t size)
{
	return !copy_from_user(to, (const void __user *)from, size);
}

bool pagemove_copy_out(uintptr_t to, const void *from, size_t size)
{
	return !copy_to_user((void __user *)to, from, size);
}

void pagemove_mmap_lock(struct mm_struct *mm)
{
	mmap_read_lock(mm);
}

int pagemove_mmap_lock_killable(struct mm_struct *mm)
{
	return mmap_read_lock_killable(mm);
}

bool pagemove_mmap_trylock(struct mm_struct *mm)
{
	return mmap_read_trylock(mm);
}

void pagemove_mmap_unlock(struct mm_struct *mm)
{
	mmap_read_unlock(mm);
}
