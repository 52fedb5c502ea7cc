#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The contract's tests that inject faults or need a security module, which takes the debug kernel.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

IMAGE=$DEBUG_IMAGE TOPOLOGY=tiered ci/guest.sh "$(printf %q "$BIN/move-pages2-tests") --group fault-injection"
