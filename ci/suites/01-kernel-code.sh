#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The series' code under clippy and objdump, what its build must accept and refuse, and the check of a merged config.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

check "kernel code: the Rust objects call no panic function and have small frames" ci/test/kernel-check.sh no-panic
check "kernel code: clippy is clean" ci/test/kernel-check.sh clippy
# The series is posted against current Linux, which has Rust abstractions for mm.
[ ! -e "$WORK/linux/rust/kernel/mm.rs" ] || check "kernel code: rustdoc is clean" ci/test/kernel-check.sh rustdoc
check "kernel code: builds in a tree that has renamed hugetlb's functions" ci/test/kernel-check.sh renamed
check "kernel code: sleeping under a page table lock does not compile" \
	fails_with 'E0499.*task' ci/test/kernel-check.sh sleep-under-lock
check "kernel code: waiting while folios are queued does not compile" \
	fails_with 'E0499.*pipeline' ci/test/kernel-check.sh wait-with-folios
check "kernel code: another type for mm_lock_seq does not compile" \
	fails_with 'static assertion failed' ci/test/kernel-check.sh sequence-type
check "kernel code: a broken invariant gives ERANGE, and warns once" ci/test/kernel-check.sh broken-invariant

debian=/usr/src/linux-config-6.12/config.amd64_none_amd64.xz
# Only Debian has that config, and the kernel that goes with it.
[ "$(linux_version "$WORK/linux")" != 6.12 ] || check "Debian's config: the option that excludes Rust is named" \
	fails_with 'depends on !MODVERSIONS.*CONFIG_MODVERSIONS=y' env CONFIG=$debian ci/kernel/deb.sh
[ "$failures" -eq 0 ]
