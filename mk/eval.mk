# SPDX-License-Identifier: GPL-2.0
# The database evaluation: one guest for each topology, then tables and charts of all.

EVAL_DIR ?= $(BUILD)/results
# In the order of the charts. Chiplets comes last: a small host distorts its four CPUs most.
EVAL_TOPOLOGIES ?= sockets tiered chiplets
EVAL_PASS ?= --records 1M --duration 0.4

# The guest's CPUs, but at most the host's. With more workers than that, every
# shootdown waits for the host's scheduler, which flatters the call with fewer.
eval_threads = $$(($$(nproc) < $(shell nproc) ? $$(nproc) : $(shell nproc)))

# The neighbour's file needs a disk: the guest's own files are in memory.
eval_disk = mkfs.ext4 -qF -O ^has_journal -E nodiscard /dev/vda 16M && mount /dev/vda /var/tmp

.PHONY: eval eval-full

eval: kernel tools ## a B+-tree and a buffer pool beside move_pages, on three topologies (ARGS=...)
	@$(foreach topology,$(EVAL_TOPOLOGIES),TOPOLOGY=$(topology) $(GUEST) \
		'$(BIN)/move-pages2-eval --json-only --out $(EVAL_DIR) --label $(topology) \
		--threads $(eval_threads) $(EVAL_PASS) $(ARGS)' &&) \
	$(BIN)/move-pages2-eval report --out $(EVAL_DIR) $(EVAL_TOPOLOGIES:%=$(EVAL_DIR)/eval-%.json)

# A refused move_pages logs a long warning, and a serial console would add to its time.
eval-full: kernel tools ## a shifting hot set on a full fast tier, with three placers (ARGS=...)
	@TOPOLOGY=tiered APPEND="loglevel=4 $$APPEND" $(GUEST) '$(eval_disk) && \
		$(BIN)/move-pages2-eval --experiments full --out $(EVAL_DIR)/full --label tiered $(ARGS)'
