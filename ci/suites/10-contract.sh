#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The contract's tests. 59-contract-debug.sh repeats those that need another machine.
#
#   10-contract.sh [quick|all|other_machines [fast|generic]]
#
# The default, quick, leaves out the slow group. The second word says whether $IMAGE has the fast paths.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

tests=$(printf '%q ' "$BIN/move-pages2-tests" --build "${2:-fast}")
status=0
case ${1:-quick} in
quick) TOPOLOGY=tiered ci/guest.sh "$tests" || status=1 ;;
all) TOPOLOGY=tiered ci/guest.sh "$tests --group core --group slow" || status=1 ;;
esac
# KASAN's shadow of the first 2 GiB, an eighth of that, lies on node 0.
TOPOLOGY=sparse NODE_MB=512 ci/guest.sh "$tests --group memoryless" || status=1
# Firmware and the initrd leave no whole gibibyte free below 4 GiB.
TOPOLOGY=sockets NODE_MB=4352 APPEND='hugepagesz=1G hugepages=0:1,1:1' \
	ci/guest.sh "$tests --group gigantic" || status=1
TOPOLOGY=tiered NODE_MB=2048 APPEND='hugepagesz=1G hugepages=1:1,2:1,3:1' \
	ci/guest.sh "$tests --group gigantic-tiers" || status=1
if grep -q UFFD_FEATURE_RWP "$WORK/linux/include/uapi/linux/userfaultfd.h"; then
	TOPOLOGY=tiered ci/guest.sh "$tests --group read-watching" || status=1
fi
exit $status
