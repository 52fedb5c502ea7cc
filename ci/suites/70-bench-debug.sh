#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The part of 70-bench.sh that needs the debug kernel.

exec "$(dirname "$0")/70-bench.sh" on_debug
