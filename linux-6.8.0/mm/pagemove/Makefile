# SPDX-License-Identifier: GPL-2.0
obj-y += caller.o walk.o vma.o isolate.o list.o
obj-y += direct.o replace.o
obj-y += shmem.o
obj-y += live.o

# Stable and distro kernels backport renames, so a version number says little.
# $(call have,file,name) defines HAVE_name if the file declares that function.
have = $(shell grep -qsE '^[a-z].*[ *]$(2)\b' $(srctree)/$(1) && echo -DHAVE_$(2))

features := $(call have,include/linux/huge_mm.h,min_order_for_split)
features += $(call have,include/linux/hugetlb.h,folio_isolate_hugetlb)
features += $(call have,include/linux/hugetlb.h,folio_putback_hugetlb)
features += $(call have,include/linux/mm.h,folio_likely_mapped_shared)
features += $(call have,include/linux/mm.h,folio_maybe_mapped_shared)
features += $(call have,include/linux/mm.h,folio_mc_copy)
features += $(call have,include/linux/mm.h,folio_zero_user)
features += $(call have,mm/migrate.c,folio_expected_refs)
features += $(shell grep -qs 'bool partially_mapped' $(srctree)/include/linux/huge_mm.h && \
		echo -DHAVE_UNDERUSED_THP)
features += $(shell sed -n '/^struct migration_target_control/,/^}/s/.* reason;.*/-DHAVE_TARGET_REASON/p' \
		$(srctree)/mm/internal.h)

ccflags-y += $(features)
