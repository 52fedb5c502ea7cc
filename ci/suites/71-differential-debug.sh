#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The part of 71-differential.sh that needs the debug kernel.

exec "$(dirname "$0")/71-differential.sh" on_debug
