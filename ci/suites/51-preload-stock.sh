#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The part of 51-preload.sh that needs the stock kernel.

exec "$(dirname "$0")/51-preload.sh" on_stock
