#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The series' code under clippy and objdump, and the check of a merged config.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

check "kernel code: the Rust objects call no panic function and have small frames" ci/test/kernel-check.sh no-panic
check "kernel code: clippy is clean for Rust 1.74" ci/test/kernel-check.sh clippy

debian=/usr/src/linux-config-6.12/config.amd64_none_amd64.xz
check "Debian's config: the option that excludes Rust is named" \
	fails_with 'depends on !MODVERSIONS.*CONFIG_MODVERSIONS=y' env CONFIG=$debian ci/kernel/deb.sh
[ "$failures" -eq 0 ]
