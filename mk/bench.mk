# SPDX-License-Identifier: GPL-2.0
# The benchmarks. Each prints a table and stores its samples in $(BENCH_DIR).

BENCH_DIR ?= $(BUILD)/bench
BOOTS ?= 3
bench_tool = $(BIN)/move-pages2-bench

# $(call bench_run,subcommand,options)
bench_run = $(bench_tool) $(1) --json $(BENCH_DIR)/$(1).json $(2)
bench_pages = echo 64 >/proc/sys/vm/nr_hugepages && \
	echo madvise >/sys/kernel/mm/transparent_hugepage/hugepages-64kB/enabled

.PHONY: bench bench-shapes bench-threads bench-stalls bench-readers bench-no-copy bench-exchange bench-ranges bench-stock

# One after the other, even under make -j: they would disturb each other.
bench: kernel stock-kernel tools ## all eight benchmarks below
	@for part in shapes threads stalls readers no-copy exchange ranges stock; do \
		$(MAKE) --no-print-directory ARGS= bench-$$part || exit; \
	done

bench-shapes: ## sixteen shapes of input beside move_pages and a plain copy (ARGS=--help)
bench-threads: ## two threads against one
bench-stalls: ## how long a reader stalls at each batch size
bench-readers: ## what LIVE does for a reader of small, transparent huge and hugetlb pages
bench-ranges: ## RANGES beside migrate_pages, mbind and move_pages
bench-shapes bench-threads bench-stalls bench-readers bench-ranges: bench-%: kernel tools
	@mkdir -p $(BENCH_DIR)
	@$(GUEST) '$(bench_pages) && $(call bench_run,$*,$(ARGS))'

bench-no-copy: kernel tools ## mode 3 against mode 2
	@mkdir -p $(BENCH_DIR)
	@$(GUEST) '$(bench_pages) && $(call bench_run,no-copy,$(ARGS))'

# Small nodes fill quickly.
bench-exchange: kernel tools ## EXCHANGE between full nodes against move_pages between nodes with room
	@mkdir -p $(BENCH_DIR)
	@NODE_MB=$${NODE_MB:-384} $(GUEST) '$(bench_pages) && $(call bench_run,exchange,$(ARGS))'

# The kernels take turns to go first.
bench-stock: kernel stock-kernel tools ## move_pages on the patched and the stock kernel, BOOTS=3 of each
	@case '$(BOOTS)' in ''|0*|*[!0-9]*) echo "error: BOOTS is '$(BOOTS)', not a positive number" >&2; exit 1;; esac
	@mkdir -p $(BENCH_DIR) && rm -f $(BENCH_DIR)/baseline-*.json
	@for boot in $$(seq -w $$(($(BOOTS) * 2))); do \
		echo "==> boot $$boot of $$(($(BOOTS) * 2))" >&2; \
		run="$(bench_tool) baseline --json $(BENCH_DIR)/baseline-$$boot.json $(ARGS) >/dev/null"; \
		if [ $$(expr $$boot % 4) -lt 2 ]; then $(STOCK_GUEST) "$$run"; else $(GUEST) "$$run"; fi || exit; \
	done
	@$(bench_tool) compare $(BENCH_DIR)/baseline-*.json

.PHONY: bench-instructions bench-locks
bench-instructions: $(call needs,test) kernel tools ## instructions for each page, on each shape or on SHAPES='a b' (the same on any host)
	@ci/instructions.sh $(SHAPES)

bench-locks: debug-kernel tools ## lock acquisitions for each page of a bulk move
	@$(DEBUG_GUEST) 'for call in move_pages move_pages2; do $(bench_tool) repeat bulk $$call --locks || exit; done'

preload_gain = $(bench_pages) && LD_PRELOAD=$(BIN)/$(preload) \
	$(foreach name,MOVE_PAGES2_MODE MOVE_PAGES2_BATCH,$(name)=$($(name))) $(BIN)/move-pages2-preload-gain

.PHONY: bench-preload bench-preload-instructions
bench-preload: kernel tools ## The preload library's gain for a program that calls libnuma (ARGS='PAGES PAIRS [NAME...]')
	@$(GUEST) '$(preload_gain) $(or $(ARGS),4096 7)'

bench-preload-instructions: kernel tools ## The same in instructions (the same on any host)
	@ICOUNT=1 $(GUEST) '$(preload_gain) $(or $(ARGS),2048 3) --alone'
