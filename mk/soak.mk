# SPDX-License-Identifier: GPL-2.0
# The long stress run.

PAGES ?= 10000000
SMALL_PAGES ?= 0
SEED ?= 1
SETTINGS ?= distro
EXCHANGE ?= no

.PHONY: soak soak-fast

soak_run = '$(BIN)/move-pages2-stress --pages $(PAGES) --small-pages $(SMALL_PAGES) --seed $(SEED) --settings $(SETTINGS) \
	$(if $(filter-out no,$(EXCHANGE)),--exchange)'

# No TIMEOUT fits every PAGES. The program's own watchdog and the kernel's detect a hang.
# A node needs a memory block that can go offline, and node 0 room for KASAN's shadow.
soak: debug-kernel tools ## stress the debug kernel until PAGES=10000000 migrated (SMALL_PAGES=, SEED=, SETTINGS=distro|plain, EXCHANGE=yes)
	@TIMEOUT=0 NODE_MB=512 $(DEBUG_GUEST) $(soak_run)

soak-fast: kernel tools ## the same on the test kernel
	@TIMEOUT=0 NODE_MB=384 $(GUEST) $(soak_run)
