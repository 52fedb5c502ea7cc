// SPDX-License-Identifier: MIT OR Apache-2.0
// Checks the C header's wrapper. The argument says whether the kernel has the call: 1 or 0.

#include <move_pages2.h>

#include <assert.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define PAGE 4096
#define FLAGS (MOVE_PAGES2_SHARED | MOVE_PAGES2_POPULATE | MOVE_PAGES2_LIVE)
#define CLASH (MOVE_PAGES2_EXCHANGE | MOVE_PAGES2_POPULATE)

static void check_ranges(int present)
{
	char *memory = (char *)aligned_alloc(PAGE, 2 * PAGE);
	void *pages[2] = { memory, memory + PAGE };
	struct move_pages2_range range = { (uintptr_t)memory, 2 * PAGE, 2, 0, 0, 0, 0, 0, 0, 0 };
	struct move_pages2_options options = { -1, 0, 1 };
	int status[2];

	static_assert(sizeof(range) == 64 && sizeof(options) == MOVE_PAGES2_OPTIONS_SIZE_VER0, "the kernel's sizes");
	memset(memory, 7, 2 * PAGE);
	assert(move_pages2_supports(MOVE_PAGES2_RANGES) == present);
	assert(move_pages2_ranges(1, &range, NULL, 4, 0) == -1 && errno == (present ? EINVAL : ENOSYS));
	assert(move_pages2_ranges(1, &range, &options, MOVE_PAGES2_SYNC, 0) == present - 1);
	assert(move_pages2(2, pages, NULL, status, MOVE_PAGES2_RANGES, 0) == 0);
	assert((status[0] == 2) == present && (status[1] == 0 || status[1] == 1));
	if (!present)
		return;
	assert(range.done == PAGE && range.moved == 1 && range.error == 0);
	range.flags = MOVE_PAGES2_RANGE_FROM | MOVE_PAGES2_RANGE_DRY_RUN;
	range.from = 2;
	assert(move_pages2_ranges(1, &range, NULL, MOVE_PAGES2_SYNC | MOVE_PAGES2_RANGES, 0) == 0);
	assert(range.done == 2 * PAGE && range.moved == 0 && range.in_place == 1);
	options.pidfd = STDOUT_FILENO;
	assert(move_pages2_ranges(1, &range, &options, 0, 0) == -1 && errno == EBADF);
}

int main(int argc, char *argv[])
{
	char *memory = (char *)aligned_alloc(PAGE, PAGE);
	void *page = memory;
	int present = argc == 2 && strcmp(argv[1], "1") == 0;
	int node = 2, status = -1, start = -1;

	check_ranges(present);
	memset(memory, 7, PAGE);
	errno = EDOM;
	assert(move_pages2_available() == present && errno == EDOM);
	assert(move_pages2_supports(FLAGS) == present && !move_pages2_supports(0x4000));
	assert(move_pages2_supports(MOVE_PAGES2_EXCHANGE) == present);
	assert(!move_pages2_supports(CLASH) && errno == EDOM);

	assert(move_pages2(1, &page, NULL, &start, 0, 0) == 0);
	assert(start == 0 || start == 1);
	assert(move_pages2(1, &page, NULL, &status, FLAGS, 0) == 0 && status == start);
	status = -1;
	assert(move_pages2(1, &page, NULL, &status, MOVE_PAGES2_EXCHANGE, 0) == 0 && status == start);
	status = -1;
	assert(move_pages2(1, &page, NULL, &status, CLASH, 0) == -1 && errno == EINVAL);
	assert(move_pages2(1, &page, &node, &status, CLASH, 0) == -1);
	assert(errno == (present ? EINVAL : ENOSYS));
	assert(move_pages2(1, &page, NULL, &status, 4, 0) == -1 && errno == EINVAL);
	assert(move_pages2(1, &page, &node, &status, 0, -1) == -1);
	assert(errno == (present ? EINVAL : ENOSYS));

	if (!present) {
		assert(move_pages2(1, &page, &node, &status, MOVE_PAGES2_SYNC, 0) == -1);
		assert(errno == ENOSYS && status == -1 && memory[0] == 7);
		return 0;
	}
	assert(move_pages2(1, &page, &node, &status, MOVE_PAGES2_SYNC, 0) == 0);
	assert(status == 2 && memory[0] == 7);
	node = 1;
	assert(move_pages2(1, &page, &node, &status, MOVE_PAGES2_SYNC | MOVE_PAGES2_EXCHANGE, 0) == 0);
	assert(move_pages2(1, &page, NULL, &status, 0, 0) == 0 && status == 1 && memory[0] == 7);
	node = 3;
	assert(move_pages2(1, &page, &node, &status, MOVE_PAGES2_SYNC_NO_COPY, 0) == 0);
	assert(move_pages2(1, &page, NULL, &status, 0, 0) == 0);
	assert(status == 3 && memory[0] == 0);

	page = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, open("/dev/zero", O_RDWR), 0);
	assert(move_pages2(1, &page, &node, &status, 0, 0) == 1 && status == -ENOENT);
	assert(move_pages2(1, &page, &node, &status, FLAGS, 0) == 0);
	assert(move_pages2(1, &page, NULL, &status, 0, 0) == 0 && status == 3);
	return 0;
}
