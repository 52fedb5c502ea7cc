#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The part of 73-eval.sh that needs the stock kernel.

exec "$(dirname "$0")/73-eval.sh" on_stock
