#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The contract's tests that take the debug kernel: for its injected faults, its security module,
# or its four levels of page tables.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

tests=$(printf %q "$BIN/move-pages2-tests")
IMAGE=$DEBUG_IMAGE TOPOLOGY=tiered ci/guest.sh "$tests --group fault-injection && $tests range_vast"
