#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Detection on a stock kernel.

# shellcheck source=ci/lib.sh
. "$(dirname "$0")/../lib.sh"

IMAGE=$STOCK_IMAGE TOPOLOGY=tiered ci/guest.sh "$(printf %q "$BIN/move-pages2-tests") --group stock"
