#!/bin/bash
# SPDX-License-Identifier: MIT OR Apache-2.0
# The part of 50-crate.sh that needs the stock kernel.

exec "$(dirname "$0")/50-crate.sh" on_stock
