#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The part of 52-cli.sh that needs the stock kernel.

exec "$(dirname "$0")/52-cli.sh" on_stock
