#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The part of 72-stress.sh that needs the debug kernel.

exec "$(dirname "$0")/72-stress.sh" on_debug
