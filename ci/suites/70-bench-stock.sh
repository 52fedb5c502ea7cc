#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The part of 70-bench.sh that needs the stock kernel.

exec "$(dirname "$0")/70-bench.sh" on_stock
