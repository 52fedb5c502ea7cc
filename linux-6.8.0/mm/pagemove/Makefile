# SPDX-License-Identifier: GPL-2.0
obj-y += task.o process.o vma.o walk.o stretch.o folio.o lru.o alloc.o
obj-y += generic.o
obj-$(CONFIG_PAGEMOVE_FAST_PATHS) += pair.o pte.o
obj-$(CONFIG_PAGEMOVE_FAST_PATHS) += shmem.o
obj-$(CONFIG_PAGEMOVE_FAST_PATHS) += live.o

obj-$(CONFIG_PAGEMOVE_STAND_INS) += stand_ins.o

# Stable and distro kernels backport renames, so a version number says little.
# $(call have,file,name) defines HAVE_name if the file declares that function.
have = $(shell grep -qsE '^[a-z].*[ *]$(2)\b' $(srctree)/$(1) && echo -DHAVE_$(2))
# $(call says,file,pattern,name) defines HAVE_name if a line of the file matches.
says = $(shell grep -qsE '$(2)' $(srctree)/$(1) && echo -DHAVE_$(3))

features := $(call have,arch/x86/include/asm/pgtable.h,pte_uffd)
features += $(call have,include/linux/huge_mm.h,min_order_for_split)
features += $(call have,include/linux/hugetlb.h,folio_isolate_hugetlb)
features += $(call have,include/linux/hugetlb.h,folio_putback_hugetlb)
features += $(call have,include/linux/hugetlb.h,htlb_allow_alloc_fallback)
features += $(call have,include/linux/leafops.h,softleaf_from_pte)
features += $(call have,include/linux/memcontrol.h,lruvec_unlock_irq)
features += $(call have,include/linux/mm.h,folio_expected_ref_count)
features += $(call have,include/linux/mm.h,folio_likely_mapped_shared)
features += $(call have,include/linux/mm.h,folio_maybe_mapped_shared)
features += $(call have,include/linux/mm.h,folio_mc_copy)
features += $(call have,include/linux/mm.h,folio_zero_user)
features += $(call have,include/linux/mm.h,mapping_rmap_tree_insert)
features += $(call have,include/linux/page_owner.h,folio_set_owner_migrate_reason)
features += $(call have,mm/internal.h,folio_unqueue_deferred_split)
features += $(call have,mm/migrate.c,folio_expected_refs)
features += $(call says,include/linux/gfp.h,struct list_head .page_list,BULK_LIST)
features += $(call says,include/linux/huge_mm.h,bool partially_mapped,UNDERUSED_THP)
features += $(call says,include/linux/mmzone.h,nr_free_highatomic,FREE_HIGHATOMIC)
features += $(call says,mm/rmap.c,ubc_flush_pending.*pteval. address. address,FLUSH_RANGES)
features += $(shell sed -n '/^struct migration_target_control/,/^}/s/.* reason;.*/-DHAVE_TARGET_REASON/p' \
		$(srctree)/mm/internal.h)
features += $(shell sed -n '/^void move_hugetlb_state/,/^}/s/.*set_hugetlb_migratable.*/-DHAVE_ACTIVATING_MOVE/p' \
		$(srctree)/mm/hugetlb.c)

ccflags-y += $(features)
