#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The contract's tests on the kernel without the fast paths.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

IMAGE=$GENERIC_IMAGE ci/suites/10-contract.sh all generic | sed -u 's/^\(not \)\?ok /&generic: /'
