# SPDX-License-Identifier: GPL-2.0
obj-y += entry.o options.o move_pages2.o
