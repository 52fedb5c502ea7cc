# SPDX-License-Identifier: GPL-2.0
# `make help` lists the targets. docs/building.md explains the variables.

DEBIAN_SOURCE := /usr/src/linux-source-6.12.tar.xz
LINUX ?= $(DEBIAN_SOURCE)
BUILD ?= build
override BUILD := $(abspath $(BUILD))
override LINUX := $(if $(findstring ://,$(LINUX)),$(LINUX),$(shell realpath -ms -- '$(patsubst ~/%,$(HOME)/%,$(LINUX))'))

# Each source has a directory of its own.
WORK := $(BUILD)/$(if $(subst $(DEBIAN_SOURCE),,$(LINUX)),linux-$(shell echo '$(LINUX)' | cksum | cut -d' ' -f1),debian)
BIN := $(CURDIR)/target/release

IMAGE := $(WORK)/images/test/bzImage
DEBUG_IMAGE := $(WORK)/images/debug/bzImage
STOCK_IMAGE := $(WORK)/images/stock/bzImage
GUEST := IMAGE=$(IMAGE) ci/guest.sh
DEBUG_GUEST := IMAGE=$(DEBUG_IMAGE) ci/guest.sh
STOCK_GUEST := IMAGE=$(STOCK_IMAGE) ci/guest.sh

# Debian's Rust goes before a rustup toolchain, which may lack the library's source.
# The targets for applications take the user's own.
ifneq ($(SETUP),no)
ifneq ($(filter-out userspace install,$(MAKECMDGOALS)),)
PATH := $(BUILD)/tools/bin:/usr/bin:$(PATH):/usr/sbin:/sbin
endif
endif

# The command reaches the guest's shell as typed: make must not expand it.
override CMD := $(value CMD)
CARGO_TARGET_DIR := $(CURDIR)/target
export PATH LINUX BUILD WORK BIN IMAGE DEBUG_IMAGE STOCK_IMAGE CMD CARGO_TARGET_DIR

.DEFAULT_GOAL := help
.NOTPARALLEL:
.PHONY: help setup kernel debug-kernel stock-kernel print-image tools run shell deb series
.PHONY: test lint check-patches clean

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | expand -t 16
	@echo
	@echo 'LINUX=tree|tarball|URL (with SHA256=) chooses the kernel source.'
	@echo 'TOPOLOGY= chooses the guest: $(notdir $(wildcard ci/guest/topologies/*)).'

run: kernel $(if $(CMD),,tools) ## Boot a guest and show the call at work, or run CMD= in it
	@$(GUEST) "$${CMD:-$(BIN)/move-pages2-bench demo}"

shell: kernel ## Boot a guest with a root shell
	@test -t 0 -a -t 1 || { echo 'error: make shell needs a terminal; use make run CMD=...' >&2; exit 1; }
	@TIMEOUT=0 $(GUEST) 'exec bash'

test: lint stock-kernel kernel debug-kernel tools ## Run the linters and the tests (SUITES= picks some)
	@ci/test/run.sh $(SUITES)

lint: setup ## Run the linters, and check that patches/ is up to date
	@ci/test/lint.sh

setup: ## Install what the kernel, guest and test targets need (they do so themselves)
	@ci/setup.sh

kernel: setup ## Build the patched kernel
	@ci/kernel/build.sh test

debug-kernel: setup ## Build it with KASAN, lockdep and fault injection
	@ci/kernel/build.sh debug

stock-kernel: setup ## Build the same kernel without the series
	@ci/kernel/build.sh stock

print-image: ## Print the path of the patched kernel's bzImage
	@echo $(IMAGE)

tools: setup ## Build the crate, the tools and the guest tests
	@cargo build --release --workspace --locked

deb: setup ## Build image and header packages, from CONFIG= if given
	@ci/kernel/deb.sh

series: ## Regenerate patches/ from linux-6.8.0/
	@ci/kernel/series.py

check-patches: setup ## Build the kernel after each patch of the series
	@ci/kernel/check-patches.sh

clean: ## Remove what was built, but keep results
	rm -rf $(addprefix $(BUILD)/,debian linux-* deb tools venv) target

include $(wildcard mk/*.mk)
