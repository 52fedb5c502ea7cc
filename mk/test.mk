# SPDX-License-Identifier: GPL-2.0
# The linters and the tests.

test_jobs := $(kernel_jobs) guest $(tools_jobs) lint test

# $(call test_needs,WORD...): what the suites with those words in their names need.
test_needs = $(call suites_need,$(shell ci/test/run.sh --list $(1)))
suites_need = $(call needs,$(test_jobs) $(if $(filter %-debug.sh,$(1)),debug) \
		$(if $(filter %-packaging.sh,$(1)),$(deb_jobs) lintian) $(if $(filter %-postgresql.sh,$(1)),postgresql) \
		$(if $(filter %-redis.sh,$(1)),redis)) \
	$(if $(filter %-stock.sh,$(1)),stock-kernel) $(if $(filter %-generic.sh,$(1)),generic-kernel) \
	kernel $(if $(filter %-debug.sh,$(1)),debug-kernel) tools

# The linters come after the installation and before the long builds.
with_lint = $(firstword $(1)) lint $(1)

server_config := /usr/src/linux-config-6.12/config.amd64_none_cloud-amd64.xz \
	ci/kernel/config/distro.config ci/kernel/config/server-test.config

.PHONY: test test-debug test-all test-server lint check-patches

test: $(call with_lint,$(call test_needs,$(SUITES))) ## Run the linters, and the tests of the test kernel (or those that SUITES= picks)
	@ci/test/run.sh $(SUITES)

debug_suites := $(or $(SUITES),-debug.sh -stock.sh -generic.sh)
test-debug: $(call test_needs,$(debug_suites)) ## Run the tests that need the debug, stock or generic kernel (or those that SUITES= picks)
	@ci/test/run.sh $(debug_suites)

test-all: $(call with_lint,$(call test_needs,.sh)) ## Run both of those, the packaging, PostgreSQL and Redis suites, and check-patches
	@ci/test/run.sh .sh
	@ci/kernel/check-patches.sh

test-server: $(call needs,$(kernel_jobs) guest $(deb_jobs) sign lintian server) tools ## Build Debian's cloud kernel, and install, sign, test and remove it in a Debian 13 guest
	@$(MAKE) -s deb DEB_DIR=$(BUILD)/server/deb CONFIG='$(server_config)'
	@DEB_DIR=$(BUILD)/server/deb ci/test/server/run.sh

lint: $(call needs,$(kernel_jobs) $(tools_jobs) lint) ## Run the linters, and check that patches/ is up to date
	@ci/test/lint.sh

check-patches: $(call needs,$(kernel_jobs)) ## Build the kernel after each patch of the series
	@ci/kernel/check-patches.sh
