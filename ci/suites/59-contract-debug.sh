#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The contract's tests on the debug kernel. 58-faults-debug.sh has those that inject faults.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

tests=$(printf %q "$BIN/move-pages2-tests")
export IMAGE=$DEBUG_IMAGE TIMEOUT=3600
status=0
TOPOLOGY=tiered ci/guest.sh "$tests --group core --group slow" || status=1
ci/suites/10-contract.sh other_machines || status=1
exit $status
