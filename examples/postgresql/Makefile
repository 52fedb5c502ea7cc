# SPDX-License-Identifier: MIT OR Apache-2.0
MODULES = pg_move_pages2
EXTENSION = pg_move_pages2
DATA = pg_move_pages2--1.0.sql

# The checkout's header, for a machine that has not installed it
PG_CPPFLAGS = -I$(dir $(firstword $(MAKEFILE_LIST)))../../include

PG_CONFIG ?= pg_config
PGXS := $(shell $(PG_CONFIG) --pgxs)
include $(PGXS)
