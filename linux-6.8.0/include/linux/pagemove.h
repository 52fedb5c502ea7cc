/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Helpers for rust/kernel/pagemove/, which can't reach macros, inline functions
 * or mm/internal.h. Not for C callers. Each reports facts or takes one step, and
 * the safety comments on the Rust side say how its preconditions are met.
 */
#ifndef _LINUX_PAGEMOVE_H
#define _LINUX_PAGEMOVE_H

#include <linux/ktime.h>
#include <linux/migrate_mode.h>
#include <linux/mm_types.h>
#include <linux/nodemask.h>
#include <linux/random.h>

/**
 * struct pagemove_process - another process, whose pages the current task may move
 * @leader: its first thread, with a reference
 * @mm: the address space that it had when the rights were checked, with a user
 * @nodes: those in both its cpuset and the current task's
 */
struct pagemove_process {
	struct task_struct *leader;
	struct mm_struct *mm;
	nodemask_t nodes;
};

/**
 * struct pagemove_task - what one system call of the current task has learnt
 * @other: NULL, or the other process whose pages it moves
 * @full: the nodes that have refused it a base page
 * @no_hugetlb: those that have refused it a hugetlb folio, for each size
 * @permit_taken: Rust has taken the call's one WaitPermit
 * @evicts_nothing: the call takes only what a node can give without waking kswapd
 * @defers_signals: a fatal signal ends each wait, but not the call
 *
 * It starts zeroed. Rust that is handed one may sleep, so pass it with no lock
 * held and no folio isolated.
 */
struct pagemove_task {
	const struct pagemove_process *other;
	nodemask_t full;
	nodemask_t no_hugetlb[2];
	bool permit_taken;
	bool evicts_nothing;
	bool defers_signals;
};

/**
 * struct pagemove_vma - a VMA, valid until it is changed
 * @vma: the VMA
 * @start: its first address
 * @end: the address after its last
 * @pmds: NULL, or the PMD table that was walked last, which lives as long as the VMA
 * @pmds_addr: an address that it covers
 */
struct pagemove_vma {
	struct vm_area_struct *vma;
	uintptr_t start;
	uintptr_t end;
	pmd_t *pmds;
	uintptr_t pmds_addr;
};

/**
 * struct pagemove_space - the address space whose pages move
 * @mm: it, with a user for as long as Rust has this
 * @nodes: where its pages may go
 * @untag_mask: the bits of its pointers that the CPU heeds
 * @foreign: it is another process's
 * @last: the VMA that was looked up last
 * @stamp: what pagemove_mmap_stamp() returned then
 */
struct pagemove_space {
	struct mm_struct *mm;
	const nodemask_t *nodes;
	uintptr_t untag_mask;
	bool foreign;
	struct pagemove_vma last;
	u64 stamp;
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
 * struct pagemove_page - what each lookup tells, valid while its table is locked
 * @folio: the folio that is mapped
 * @start: where its first page is if it is mapped in one piece
 * @nr_pages: its size in base pages
 * @nid: its node
 * @plain_anon: it is anonymous, and in neither KSM nor the swap cache
 * @write: its entry is writable
 * @hugetlb: it is a hugetlb folio
 * @shared: move_pages() would leave it alone without MPOL_MF_MOVE_ALL
 * @pinned: it may be pinned for DMA
 * @isolated: some task has isolated it, or it has yet to reach an LRU list
 */
struct pagemove_page {
	struct folio *folio;
	uintptr_t start;
	u32 nr_pages;
	int nid;
	bool plain_anon;
	bool write;
	bool hugetlb;
	bool shared;
	bool pinned;
	bool isolated;
};

/**
 * struct pagemove_stretch - neighbouring pages, as they were at one moment
 * @from: given: NUMA_NO_NODE, or the only node whose pages go into @pages
 * @to: given: the node that @in_place is about
 * @start: the address of the first page
 * @end: the address after the stretch, which is @start if there is no page
 * @pages: unless they have a @folio or are @migrating, a bit for each from @start on
 * @in_place: those that are on @to
 * @shared: those that move_pages() would leave alone without MPOL_MF_MOVE_ALL
 * @folio: 0, or the identity of the one large folio that holds them
 * @folio_size: the size of that folio in bytes
 * @nid: the node of the first page
 * @hugetlb: the VMA is one of hugetlb
 * @migrating: some task is migrating or splitting them
 *
 * All but the first two start zeroed.
 */
struct pagemove_stretch {
	int from;
	int to;
	uintptr_t start;
	uintptr_t end;
	u64 pages;
	u64 in_place;
	u64 shared;
	uintptr_t folio;
	size_t folio_size;
	int nid;
	bool hugetlb;
	bool migrating;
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
 * struct pagemove_folio_facts - the state of a folio at one moment
 * @anon: it is anonymous memory of any kind
 * @plain_anon: and in neither KSM nor the swap cache
 * @locked: some task holds its lock
 * @writeback: it is being written to its file or to swap
 * @poisoned: some of its memory is known to be faulty
 * @subpool: it is a hugetlb folio of a mount that has a size
 */
struct pagemove_folio_facts {
	bool anon;
	bool plain_anon;
	bool locked;
	bool writeback;
	bool poisoned;
	bool subpool;
};

/**
 * struct pagemove_vma_facts - what a VMA says about one of its addresses
 * @mapping: its file's page cache, or NULL
 * @index: the number of the address's page in that
 * @dry_pool: the size of its hugetlb pages if no node's pool has one for it, or 0
 * @anon: it maps private anonymous memory
 * @kernels_own: the kernel has put it there, as it does the vDSO
 * @hugetlb: it maps a hugetlbfs file
 * @shmem: it maps a tmpfs file
 * @map_pages: it maps a page cache through ->map_pages()
 * @secret: it maps secret memory
 * @sealed: its tmpfs or hugetlbfs file is write-sealed, immutable or append-only
 * @shares_table: processes may share the page table that covers the address
 * @accessible: it is not PROT_NONE
 * @write: it has VM_WRITE
 * @shared: it has VM_SHARED
 * @shadow_stack: it has VM_SHADOW_STACK
 * @uffd_supplies: a userfaultfd supplies its pages
 * @uffd_protects: a userfaultfd watches writes or reads
 */
struct pagemove_vma_facts {
	struct address_space *mapping;
	size_t index;
	size_t dry_pool;
	bool anon;
	bool kernels_own;
	bool hugetlb;
	bool shmem;
	bool map_pages;
	bool secret;
	bool sealed;
	bool shares_table;
	bool accessible;
	bool write;
	bool shared;
	bool shadow_stack;
	bool uffd_supplies;
	bool uffd_protects;
};

/* What a page cache holds at an index. */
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
 * @cached_only: start no read of a file; only without @may_wait
 */
struct pagemove_fault {
	int nid;
	u32 max_order;
	bool write;
	bool may_reclaim;
	bool may_wait;
	bool tried;
	bool cached_only;
};

/* Where a folio's memory is, and how large. */
struct pagemove_frame {
	int nid;
	u32 order;
};

/**
 * struct pagemove_pool - one node's pool of hugetlb pages of one size
 * @free: how many of them a migration may take
 * @surplus: it has more than it should, so it won't keep a page that is freed
 */
struct pagemove_pool {
	size_t free;
	bool surplus;
};

/**
 * struct pagemove_list_method - how to migrate a list
 * @mode: what may be waited for
 * @batch: the most base pages under one TLB shootdown
 * @keep_zeroes: a split leaves the pieces that hold only zeroes mapped
 * @keep_sources: each vacated folio goes to pagemove_put_src()
 */
struct pagemove_list_method {
	enum migrate_mode mode;
	int batch;
	bool keep_zeroes;
	bool keep_sources;
};

/* The base pages that each way of migrating has moved. */
struct pagemove_counts {
	size_t live;
	size_t direct;
	size_t shmem;
	size_t replace;
	size_t generic;
};

/* mm/pagemove/task.c */
struct pagemove_space pagemove_own_space(void);
u64 pagemove_mmap_stamp(struct mm_struct *mm);
bool pagemove_may_move_all(void);
bool pagemove_resched(void);
bool pagemove_signal_pending(void);
void pagemove_nap(u32 usecs);
u32 pagemove_nr_nodes(void);
int pagemove_check_node(int nid, const nodemask_t *allowed);

/* mm/pagemove/process.c */
int pagemove_open_process(struct task_struct *leader, struct pagemove_process *process);
void pagemove_close_process(struct pagemove_process *process);
struct pagemove_space pagemove_space_of(const struct pagemove_process *process);
bool pagemove_is_gone(const struct pagemove_process *process);

/* mm/pagemove/vma.c */
bool pagemove_find_vma(struct mm_struct *mm, uintptr_t addr, struct pagemove_vma *found);
void pagemove_describe_vma(struct vm_area_struct *vma, uintptr_t addr,
			   struct pagemove_vma_facts *facts);
bool pagemove_keys_allow(struct vm_area_struct *vma, bool write);
enum pagemove_cached pagemove_cached_at(struct address_space *mapping, size_t index, int *nid);
int pagemove_handle_fault(struct vm_area_struct *vma, uintptr_t addr,
			  const struct pagemove_fault *fault);
void pagemove_fault_remote(struct vm_area_struct *vma, uintptr_t addr);
void pagemove_share_table(struct vm_area_struct *vma, uintptr_t addr);
int pagemove_stop_faults(struct mm_struct *mm, uintptr_t addr);
void pagemove_resume_faults(struct mm_struct *mm);

/* mm/pagemove/walk.c */
void pagemove_query(struct mm_struct *mm, const uintptr_t *addrs, int *status, size_t nr);
bool pagemove_table_lock(struct pagemove_vma *found, uintptr_t addr, struct pagemove_table *table);
void pagemove_table_unlock(const struct pagemove_table *table);
int pagemove_table_read(const struct pagemove_table *table, uintptr_t addr,
			struct pagemove_page *found);
size_t pagemove_count_alike(const struct pagemove_table *table, const struct pagemove_page *found,
			    const uintptr_t *addrs, size_t nr);
struct pagemove_entries pagemove_entries_of(const struct pagemove_table *table, uintptr_t start,
					    struct folio *folio);
bool pagemove_table_swapped(const struct pagemove_table *table, uintptr_t addr);

/* mm/pagemove/stretch.c */
uintptr_t pagemove_skip_unmapped(struct mm_struct *mm, uintptr_t addr);
uintptr_t pagemove_skip_missing(struct vm_area_struct *vma, uintptr_t addr, uintptr_t end);
void pagemove_table_stretch(const struct pagemove_table *table, uintptr_t addr, uintptr_t end,
			    struct pagemove_stretch *found);

/* mm/pagemove/folio.c */
struct pagemove_folio_facts pagemove_describe_folio(struct folio *folio);
int pagemove_other_refs(struct folio *folio);
bool pagemove_in_page_cache(struct vm_area_struct *vma, struct folio *folio);
bool pagemove_may_be_reused(struct folio *folio);
bool pagemove_keep_whole(struct folio *folio, bool even_in_part);
void pagemove_mend_mark(struct folio *folio);
bool pagemove_trylock(struct folio *folio);
int pagemove_lock(struct folio *folio);
void pagemove_unlock(struct folio *folio);
int pagemove_wait_writeback(struct folio *folio);
void pagemove_mlock(struct vm_area_struct *vma, struct folio *folio);
int pagemove_split(struct folio *folio, bool may_write);

/* mm/pagemove/lru.c */
bool pagemove_isolate(struct folio *folio);
void pagemove_lru_del(struct folio *const *folios, size_t nr);
void pagemove_lru_add(struct folio *const *folios, size_t nr);
void pagemove_putback(struct folio *folio);
void pagemove_drain_local(void);
void pagemove_drain_mlocked(void);
u64 pagemove_drain_start(void);
int pagemove_drain_wait(u64 ticket, u32 usecs);

/* mm/pagemove/alloc.c */
size_t pagemove_alloc_pages(int nid, bool may_reclaim, struct folio **folios, size_t nr);
struct folio *pagemove_alloc_light(int nid, bool may_reclaim, u32 order);
struct folio *pagemove_alloc_target(int nid, struct folio *src);
size_t pagemove_pool_of(struct folio *src);
struct pagemove_pool pagemove_pool_at(int nid, u32 order);
struct folio *pagemove_alloc_pooled(int nid, struct folio *src);
u64 *pagemove_alloc_words(size_t nr);
size_t pagemove_room(int nid, size_t wanted);
void *pagemove_change_private(struct folio *folio, void *data);
void pagemove_put(struct folio *folio);
struct pagemove_frame pagemove_frame_of(struct folio *folio);
bool pagemove_may_reuse(struct folio *folio);
bool pagemove_renew(struct folio *folio);

/* mm/pagemove/generic.c */
void pagemove_list_init(struct list_head *list);
void pagemove_list_add(struct list_head *list, struct folio *folio, bool first);
int pagemove_migrate_list(struct list_head *list, void *dsts,
			  const struct pagemove_list_method *method, u32 *nr_moved);

/* rust/kernel/pagemove/generic/destinations.rs, for migrate_pages() */
struct folio *pagemove_get_dst(void *dsts, struct folio *src, u32 order, bool hugetlb);
void pagemove_put_dst(void *dsts, struct folio *dst, u32 order, bool hugetlb);
void pagemove_put_src(void *dsts, struct folio *src);

#endif /* _LINUX_PAGEMOVE_H */
