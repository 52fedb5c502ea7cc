#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The part of 52-cli.sh that needs idle page tracking, which the debug kernel has.

exec "$(dirname "$0")/52-cli.sh" on_debug
