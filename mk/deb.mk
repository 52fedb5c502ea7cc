# SPDX-License-Identifier: GPL-2.0
# Packages for servers.

DEB_DIR ?= $(BUILD)/deb
override DEB_DIR := $(abspath $(DEB_DIR))
export DEB_DIR

deb_kernel_jobs := deb $(if $(filter distro,$(CONFIG)),config)
deb_tools_jobs := cargo toolsdeb
deb_jobs := $(deb_kernel_jobs) $(deb_tools_jobs)

.PHONY: deb deb-kernel deb-tools sign

# With SETUP=no, the kernel's Rust may be the only one, and too old for the tools.
deb: $(call needs,$(kernel_jobs) $(deb_jobs)) deb-kernel ## Build packages of the kernel (CONFIG=distro or files), its headers and the tools
	@if [ '$(SETUP)' != no ] || ci/setup.sh --check $(deb_tools_jobs) 2>/dev/null; then \
		$(MAKE) -s deb-tools; \
	else \
		echo "==> Leaving out the tools' package, which needs Rust 1.85, debhelper and help2man" >&2; \
	fi

deb-kernel: $(call needs,$(kernel_jobs) $(deb_kernel_jobs)) ## Build the kernel's two packages alone
	@ci/kernel/deb.sh

deb-tools: $(call needs,$(deb_tools_jobs)) userspace ## Build the tools' package alone
	@packaging/build.sh

sign: $(call needs,sign) ## Sign the packaged kernel and its modules for Secure Boot, with KEY= and CERT=
	@ci/kernel/sign.sh "$$KEY" "$$CERT"
