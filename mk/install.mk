# SPDX-License-Identifier: GPL-2.0
# What applications use. None of it needs a kernel's source or QEMU.

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
PRELOADDIR ?= $(LIBDIR)

library := libmove_pages2.so
soname := $(library).1
preload := libmove_pages2_preload.so
products := $(BIN)/move-pages2 $(BIN)/$(library) $(BIN)/$(preload)
product_sources := Cargo.toml Cargo.lock $(shell find rust-syscall tools/numa tools/cli tools/library tools/preload -name '*.rs' -o -name Cargo.toml)
product_version = $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
check_prefix = case '$(PREFIX):$(LIBDIR):$(PRELOADDIR)' in /*:/*:/*) ;; *) echo 'error: PREFIX, LIBDIR and PRELOADDIR must be absolute paths' >&2; exit 1;; esac
# $(call install_pc,NAME,DIRECTORY OF ITS LIBRARY)
install_pc = printf '%s\n' 'prefix=$(PREFIX)' 'libdir=$(2)' 'version=$(product_version)' | cat - include/$(1).pc.in | \
	install -D -m 644 /dev/stdin '$(DESTDIR)$(LIBDIR)/pkgconfig/$(1).pc'
update_cache = [ -n '$(DESTDIR)' ] || [ "$$(id -u)" != 0 ] || PATH=$$PATH:/sbin ldconfig || \
	echo 'warning: ldconfig failed, so programs may not find $(soname)' >&2

.PHONY: userspace install uninstall

userspace: $(products) ## Build the command line and the two libraries alone

# Files and not a phony target, so that `sudo make install` after a build doesn't run cargo as root.
$(products) &: $(product_sources)
	@command -v cargo >/dev/null || { echo 'error: no cargo: install Rust 1.85 or later (on Debian 12, cargo-web)' >&2; exit 1; }
	cargo build --release --locked -p move-pages2-cli -p move-pages2-library -p move-pages2-preload
	@touch -c $(products)

install: $(products) ## Install those, the C headers and the man page under DESTDIR= and PREFIX=
	@$(check_prefix)
	install -D -m 755 -t '$(DESTDIR)$(PREFIX)/bin' $(BIN)/move-pages2
	install -D -m 644 $(BIN)/$(library) '$(DESTDIR)$(LIBDIR)/$(soname)'
	ln -sf $(soname) '$(DESTDIR)$(LIBDIR)/$(library)'
	install -D -m 644 -t '$(DESTDIR)$(PRELOADDIR)' $(BIN)/$(preload)
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/include' include/move_pages2.h include/libmove_pages2.h
	install -D -m 644 -t '$(DESTDIR)$(PREFIX)/share/man/man2' man/move_pages2.2
	$(call install_pc,move_pages2,$(PRELOADDIR))
	$(call install_pc,libmove_pages2,$(LIBDIR))
	@$(update_cache)

uninstall: ## Remove what install installed
	@$(check_prefix)
	rm -f $(foreach file,bin/move-pages2 include/move_pages2.h include/libmove_pages2.h share/man/man2/move_pages2.2,'$(DESTDIR)$(PREFIX)/$(file)')
	rm -f $(foreach file,$(library) $(soname) pkgconfig/move_pages2.pc pkgconfig/libmove_pages2.pc,'$(DESTDIR)$(LIBDIR)/$(file)')
	rm -f '$(DESTDIR)$(PRELOADDIR)/$(preload)'
	@$(update_cache)
