/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The single steps of migrating an anonymous folio while it stays mapped.
 * Not for C callers: rust/kernel/pagemove/live.rs puts them in order, and says
 * why that is sound.
 */
#ifndef _LINUX_PAGEMOVE_LIVE_H
#define _LINUX_PAGEMOVE_LIVE_H

#include <linux/pagemove.h>

/* mm/pagemove/live.c. @start is the address of the folio's first page. */
bool pagemove_live_allowed(struct vm_area_struct *vma, struct folio *src);
void pagemove_protect(const struct pagemove_table *table, uintptr_t start, u32 nr);
void pagemove_unprotect(const struct pagemove_table *table, uintptr_t start, u32 nr);
void pagemove_flush_span(struct mm_struct *mm, uintptr_t start, uintptr_t end);
bool pagemove_freeze(struct folio *dst, struct folio *src, u32 nr);
void pagemove_repoint(const struct pagemove_table *table, uintptr_t start, u32 nr,
		      struct folio *dst);
void pagemove_retire(const struct pagemove_table *table, u32 nr, struct folio *src);
void pagemove_inherit(struct folio *dst, struct folio *src);
void pagemove_adopt(const struct pagemove_table *table, uintptr_t start, u32 nr, struct folio *dst);

#endif /* _LINUX_PAGEMOVE_LIVE_H */
