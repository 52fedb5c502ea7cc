/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The macros, inline functions and mm-internal calls that Rust's page migration
 * abstractions need. Not for C callers. The safety comments in
 * rust/kernel/pagemove/ say how each precondition is met.
 */
#ifndef _LINUX_PAGEMOVE_H
#define _LINUX_PAGEMOVE_H

#include <linux/ktime.h>
#include <linux/migrate_mode.h>
#include <linux/nodemask.h>
#include <linux/random.h>
#include <linux/spinlock_types.h>
#include <linux/types.h>

struct folio;
struct mm_struct;
struct vm_area_struct;

/**
 * struct pagemove_vma - a VMA, valid while the mmap lock is held
 * @vma: the VMA
 * @start: its first address
 * @end: the address after its last
 */
struct pagemove_vma {
	struct vm_area_struct *vma;
	uintptr_t start;
	uintptr_t end;
};

/**
 * struct pagemove_caller - the current user task, in a system call
 * @mm: its address space
 * @untag_mask: the bits of a user pointer that the CPU heeds
 * @last: the VMA that was looked up last
 * @stamp: what pagemove_mmap_stamp() returned then
 * @full: the nodes that have refused this call a base page
 * @no_hugetlb: those that have refused it a hugetlb folio, for each size
 *
 * Rust that is handed one may sleep, so pass it with no lock held.
 */
struct pagemove_caller {
	struct mm_struct *mm;
	uintptr_t untag_mask;
	struct pagemove_vma last;
	u64 stamp;
	nodemask_t full;
	nodemask_t no_hugetlb[2];
};

/**
 * struct pagemove_table - a locked PTE table, or one locked huge entry
 * @vma: the VMA through which it was found
 * @ptl: the lock that is held
 * @entry: the entry that maps @start
 * @start: the first address that both the table and @vma cover
 * @end: the address after the last such
 * @huge: @entry is a huge PMD or a hugetlb entry, and maps the whole range
 * @mlocked: @vma is locked into memory
 */
struct pagemove_table {
	struct vm_area_struct *vma;
	spinlock_t *ptl; /* held */
	void *entry;
	uintptr_t start;
	uintptr_t end;
	bool huge;
	bool mlocked;
};

/**
 * struct pagemove_page - a mapped folio, valid while its table is locked
 * @folio: the folio
 * @start: where its first page is if it is mapped in one piece
 * @nr_pages: its size in base pages
 * @nid: its node
 * @hugetlb: it is a hugetlb folio
 * @anon: it is anonymous, and in neither KSM nor the swap cache
 * @shared: move_pages() would leave it alone without MPOL_MF_MOVE_ALL
 * @pinned: it may be pinned for DMA
 * @write: its entry is writable
 */
struct pagemove_page {
	struct folio *folio;
	uintptr_t start;
	u32 nr_pages;
	int nid;
	bool hugetlb;
	bool anon;
	bool shared;
	bool pinned;
	bool write;
};

/**
 * struct pagemove_entries - the entries of a locked table that map a folio
 * @nr: how many there are, or 0 unless they map all of it, in order
 * @writable: how many of those are writable
 */
struct pagemove_entries {
	u32 nr;
	u32 writable;
};

/**
 * struct pagemove_sole - an anonymous base page whose only reference is a PTE's
 * @folio: the page, or NULL if there is no such
 * @nid: its node
 */
struct pagemove_sole {
	struct folio *folio;
	int nid;
};

/**
 * struct pagemove_target - where a list of folios goes
 * @caller: who moves them
 * @nid: the node
 * @keep_zeroes: a split leaves the pieces that hold only zeroes mapped
 * @full: set if a base page or a hugetlb folio found no room there
 * @unsure: set if a folio may migrate and yet not be what its address maps then
 * @nr_pages: about how many base pages still need a destination
 * @last_src: the folio that has last asked for one
 * @last_dst: what it got
 * @spare: unused destinations by order, up to that of a PMD, linked through ->private
 */
struct pagemove_target {
	struct pagemove_caller *caller;
	int nid;
	bool keep_zeroes;
	bool full;
	bool unsure;
	long nr_pages;
	struct folio *last_src;
	struct folio *last_dst;
	struct folio *spare[10];
};

/* What a VMA maps. */
enum pagemove_backing {
	PAGEMOVE_ANON,
	PAGEMOVE_SHMEM,
	PAGEMOVE_HUGETLB,
	PAGEMOVE_FILE,
	PAGEMOVE_DRIVER,
};

/* What a page cache holds for an address. */
enum pagemove_cached {
	PAGEMOVE_PAST_END,
	PAGEMOVE_HOLE,
	PAGEMOVE_EVICTED,
	PAGEMOVE_IN_USE,
	PAGEMOVE_READY,
};

/**
 * struct pagemove_fault - how to fault a page in
 * @nid: where a new page goes
 * @max_order: the order of the largest folio to allocate
 * @write: as for a write
 * @may_reclaim: on @nid, and compact it
 * @may_wait: for a folio's lock or a userfaultfd handler
 * @tried: an earlier attempt has waited; only with @may_wait
 */
struct pagemove_fault {
	int nid;
	u32 max_order;
	bool write;
	bool may_reclaim;
	bool may_wait;
	bool tried;
};

/* mm/pagemove/caller.c */
struct pagemove_caller pagemove_current(void);
u64 pagemove_mmap_stamp(struct mm_struct *mm);
bool pagemove_may_move_all(void);
bool pagemove_killed(void);
void pagemove_resched(void);
void pagemove_nap(u32 usecs);
u32 pagemove_nr_nodes(void);
bool pagemove_node_has_memory(int nid);
bool pagemove_node_allowed(int nid);

/* mm/pagemove/walk.c */
void pagemove_query(struct mm_struct *mm, const uintptr_t *addrs, int *status, size_t nr);
void pagemove_refault(struct mm_struct *mm, uintptr_t addr, size_t nr);
bool pagemove_find_vma(struct mm_struct *mm, uintptr_t addr, struct pagemove_vma *found);
bool pagemove_table_lock(struct vm_area_struct *vma, uintptr_t addr, struct pagemove_table *table);
void pagemove_table_unlock(const struct pagemove_table *table);
int pagemove_table_read(const struct pagemove_table *table, uintptr_t addr,
			struct pagemove_page *found);
struct pagemove_sole pagemove_table_read_sole(const struct pagemove_table *table, uintptr_t addr);
size_t pagemove_count_alike(const struct pagemove_table *table, const struct pagemove_page *found,
			    const uintptr_t *addrs, size_t nr);
struct pagemove_entries pagemove_entries_of(const struct pagemove_table *table, uintptr_t start,
					    struct folio *folio);
bool pagemove_table_swapped(const struct pagemove_table *table, uintptr_t addr);
bool pagemove_takes_stores(struct vm_area_struct *vma);
bool pagemove_in_page_cache(struct vm_area_struct *vma, struct folio *folio);
void pagemove_mend(const struct pagemove_table *table, const struct pagemove_page *found);
bool pagemove_is_referenced(struct folio *folio, int ours);
bool pagemove_must_stay(struct folio *folio);
bool pagemove_is_secret(struct vm_area_struct *vma);
bool pagemove_is_anon(struct folio *folio);
bool pagemove_is_locked(struct folio *folio);

/* mm/pagemove/vma.c */
enum pagemove_backing pagemove_backing_of(struct vm_area_struct *vma);
bool pagemove_may_punch(struct vm_area_struct *vma);
bool pagemove_is_private_writable(struct vm_area_struct *vma);
bool pagemove_may_touch(struct vm_area_struct *vma, bool write);
bool pagemove_has_userfaultfd(struct vm_area_struct *vma);
bool pagemove_shares_table(struct vm_area_struct *vma, uintptr_t addr);
size_t pagemove_dry_pool(struct vm_area_struct *vma);
size_t pagemove_skew(struct vm_area_struct *vma);
enum pagemove_cached pagemove_cached_at(struct vm_area_struct *vma, uintptr_t addr);
int pagemove_touch(struct vm_area_struct *vma, uintptr_t addr, const struct pagemove_fault *fault);

/* mm/pagemove/isolate.c */
bool pagemove_claim(struct folio *folio);
bool pagemove_is_isolated(struct folio *folio);
void pagemove_unlink(struct folio *const *folios, size_t nr);
void pagemove_putback(struct folio *folio);
void pagemove_drain_local(void);
u64 pagemove_drain_start(void);
int pagemove_drain_wait(u64 ticket, u32 usecs);
bool pagemove_trylock(struct folio *folio);
int pagemove_lock(struct folio *folio);
void pagemove_unlock(struct folio *folio);
bool pagemove_under_writeback(struct folio *folio);
int pagemove_wait_writeback(struct folio *folio);
int pagemove_stop_faults(struct mm_struct *mm, uintptr_t addr);
void pagemove_resume_faults(struct mm_struct *mm);
int pagemove_split(struct folio *folio, bool may_write);

/* mm/pagemove/alloc.c */
bool pagemove_is_full(const struct pagemove_caller *caller, int nid);
size_t pagemove_alloc_bulk(struct pagemove_caller *caller, int nid, struct folio **folios,
			   size_t nr);
bool pagemove_has_room(struct pagemove_caller *caller, int nid, bool may_reclaim);
struct folio *pagemove_alloc_like(struct pagemove_caller *caller, struct folio *src, int nid,
				  bool may_compact);
void pagemove_free(struct folio *dst);

/* mm/pagemove/list.c */
void pagemove_list_init(struct list_head *list);
void pagemove_list_add(struct list_head *list, struct pagemove_target *target, struct folio *folio);
bool pagemove_would_split(struct folio *folio);
bool pagemove_reserve(struct pagemove_target *target, struct folio *src, bool may_compact);
int pagemove_list(struct list_head *list, struct pagemove_target *target,
		  enum migrate_mode mode, int batch);

#endif /* _LINUX_PAGEMOVE_H */
