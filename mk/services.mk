# SPDX-License-Identifier: GPL-2.0
# What moving a running service costs its clients.

.PHONY: bench-redis

bench-redis: $(call needs,$(kernel_jobs) guest $(tools_jobs) redis) kernel tools ## time and p99 of moving a loaded Redis, beside migratepages (RUNS=5)
	@ci/suites/81-redis.sh bench '$(or $(RUNS),5)'
