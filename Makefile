# SPDX-License-Identifier: GPL-2.0
# `make help` lists the targets. docs/building.md explains the variables.

DEBIAN_SOURCE := /usr/src/linux-source-6.12.tar.xz
# Empty on a system that the table lacks
DISTRO_SOURCE := $(shell ci/packages/query.sh entries at-source)
LINUX ?= $(or $(DISTRO_SOURCE),$(DEBIAN_SOURCE))
KERNEL_MIRROR ?= https://cdn.kernel.org/pub/linux/kernel
ifeq ($(LINUX),6.8)
override LINUX := $(KERNEL_MIRROR)/v6.x/linux-6.8.tar.xz
export SHA256 ?= c969dea4e8bb6be991bbf7c010ba0e0a5643a3a8d8fb0a2aaa053406f1e965f3
endif
BUILD ?= build
override BUILD := $(abspath $(BUILD))
override LINUX := $(if $(findstring ://,$(LINUX))$(filter backports,$(LINUX)),$(LINUX),$(shell realpath -ms -- '$(patsubst ~/%,$(HOME)/%,$(LINUX))'))

# Each source has a directory of its own.
WORK := $(BUILD)/$(or $(filter backports,$(LINUX)),$(if $(subst $(DEBIAN_SOURCE),,$(LINUX)),linux-$(shell echo '$(LINUX)' | cksum | cut -d' ' -f1),debian))
BIN := $(CURDIR)/target/release

IMAGE := $(WORK)/images/test/bzImage
DEBUG_IMAGE := $(WORK)/images/debug/bzImage
STOCK_IMAGE := $(WORK)/images/stock/bzImage
GENERIC_IMAGE := $(WORK)/images/generic/bzImage
GUEST := IMAGE=$(IMAGE) ci/guest.sh
DEBUG_GUEST := IMAGE=$(DEBUG_IMAGE) ci/guest.sh
STOCK_GUEST := IMAGE=$(STOCK_IMAGE) ci/guest.sh

# The distro's Rust goes before a rustup toolchain, which may lack the library's source.
# The targets for applications take the user's own.
ifneq ($(SETUP),no)
ifneq ($(filter-out userspace install,$(MAKECMDGOALS)),)
PATH := $(BUILD)/tools/bin:$(addsuffix :,$(shell ci/packages/query.sh entries at-cargo))$(PATH):/usr/sbin:/sbin
endif
endif

# The command reaches the guest's shell as typed: make must not expand it.
override CMD := $(value CMD)
CARGO_TARGET_DIR := $(CURDIR)/target
export PATH LINUX BUILD WORK BIN IMAGE DEBUG_IMAGE STOCK_IMAGE GENERIC_IMAGE CMD CARGO_TARGET_DIR

# $(call needs,JOB...) is a prerequisite that installs what ci/packages/table.txt lists for those jobs.
# A long target names all of its jobs first, so that sudo asks for a password at the start.
needs = needs+$(subst $() ,+,$(strip $(1)))
source_jobs := $(if $(findstring ://,$(LINUX)),download) $(if $(filter $(DISTRO_SOURCE),$(LINUX)),source)
kernel_jobs := kernel $(source_jobs) $(if $(filter $(DEBIAN_SOURCE) backports,$(LINUX)),rust)
tools_jobs := cargo tools

.DEFAULT_GOAL := help
.NOTPARALLEL:
.PHONY: help setup kernel debug-kernel stock-kernel generic-kernel print-image tools run shell series clean FORCE

needs+%: FORCE
	@ci/setup.sh $(subst +, ,$*)

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | expand -t 16
	@echo
	@echo 'LINUX=6.8|backports|tree|tarball|URL (with SHA256=) chooses the kernel source.'
	@echo 'TOPOLOGY= chooses the guest: $(notdir $(wildcard ci/guest/topologies/*)).'

run: $(call needs,$(kernel_jobs) guest $(if $(CMD),,$(tools_jobs))) kernel $(if $(CMD),,tools) ## Boot a guest and show the call at work, or run CMD= in it
	@$(GUEST) "$${CMD:-$(BIN)/move-pages2-bench demo}"

shell: kernel ## Boot a guest with a root shell
	@test -t 0 -a -t 1 || { echo 'error: make shell needs a terminal; use make run CMD=...' >&2; exit 1; }
	@TIMEOUT=0 $(GUEST) 'exec bash'

setup: ## Install what the kernel, guest, test and package targets need (they do so themselves)
	@ci/setup.sh $(test_jobs) debug $(deb_jobs)
	@[ '$(SETUP)' = no ] || { ci/kernel/source.sh && ci/kernel/toolchain.sh >/dev/null; }

kernel: $(call needs,$(kernel_jobs) guest) ## Build the patched kernel
	@ci/kernel/build.sh test

debug-kernel: $(call needs,$(kernel_jobs) guest debug) ## Build it with KASAN, lockdep and fault injection
	@ci/kernel/build.sh debug

stock-kernel: $(call needs,$(kernel_jobs) guest) ## Build the same kernel without the series
	@ci/kernel/build.sh stock

generic-kernel: $(call needs,$(kernel_jobs) guest) ## Build the patched kernel without its fast paths
	@ci/kernel/build.sh generic

print-image: ## Print the path of the patched kernel's bzImage
	@echo $(IMAGE)

tools: $(call needs,$(tools_jobs)) ## Build the crate, the tools and the guest tests
	@cargo build --release --workspace --locked

series: ## Regenerate patches/ from linux-6.8.0/
	@ci/kernel/series.py

clean: ## Remove what was built, but keep results
	rm -rf $(addprefix $(BUILD)/,debian backports linux-* deb server tools venv) target

include $(wildcard mk/*.mk)
