// SPDX-License-Identifier: MIT OR Apache-2.0
// Checks libmove_pages2.so, as C and as C++. The argument says whether the kernel has the call: 1 or 0.

#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <libmove_pages2.h>

#include <assert.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>

#define PAGE 4096UL
#define FAILS(call, cause) assert((errno = 0, (call) == -1) && errno == (cause) && *mp2_last_error())

static const struct mp2_mover usual = MP2_MOVER_INIT;
static int present, path;

static char *filled(size_t pages)
{
	void *memory = mmap(NULL, pages * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	assert(memory != MAP_FAILED && madvise(memory, pages * PAGE, MADV_NOHUGEPAGE) == 0);
	return (char *)memset(memory, 7, pages * PAGE);
}

// Asks Linux, and not the library.
static size_t count_on(pid_t pid, char *memory, size_t pages, int node)
{
	size_t count = 0;

	for (char *page = memory; page < memory + pages * PAGE; page += PAGE) {
		int found;

		assert(syscall(SYS_move_pages, (long)pid, 1L, &page, 0L, &found, 0L) == 0);
		count += found == node;
	}
	return count;
}

static struct move_pages2_range range_of(char *memory, size_t pages, int to)
{
	struct move_pages2_range range = { (uintptr_t)memory, pages * PAGE, to, 0, 0, 0, 0, 0, 0, 0 };

	return range;
}

static void probes(void)
{
	assert(mp2_supports(0) == present && mp2_supports(MOVE_PAGES2_RANGES | MOVE_PAGES2_EXCHANGE) == present);
	assert(!mp2_supports(0x4000) && !mp2_supports(-1));
	assert(!mp2_supports(MOVE_PAGES2_EXCHANGE | MOVE_PAGES2_POPULATE));
	assert(mp2_last_path() == MP2_PATH_NONE && !*mp2_last_error());
	assert(strcmp(mp2_version(), VERSION) == 0);
}

static void moves_pages(void)
{
	char *memory = filled(3);
	void *pages[4] = { memory, NULL, memory + PAGE, memory + 2 * PAGE };
	int nodes[4] = { 2, 2, 99, 3 }, status[4];
	struct mp2_mover mover = usual;

	assert(mp2_move_pages(NULL, 4, pages, nodes, status) == 2 && mp2_last_path() == path);
	assert(status[0] == 2 && status[1] == -EFAULT && status[2] == -ENODEV && status[3] == 3);
	assert(count_on(0, memory, 1, 2) == 1 && count_on(0, memory + 2 * PAGE, 1, 3) == 1);
	assert(strstr(mp2_status_cause(status[2]), "no such node") && strstr(mp2_status_remedy(status[2]), "probe"));
	assert(!*mp2_status_cause(status[0]) && !*mp2_status_remedy(0) && *mp2_status_cause(INT_MIN));
	memset(status, 0, sizeof(status));
	assert(mp2_query(4, pages, status) == 0 && status[0] == 2 && status[1] == -EFAULT && status[3] == 3);

	mover.mode = MOVE_PAGES2_SYNC_NO_COPY;
	assert(memory[0] == 7 && mp2_move_pages(&mover, 1, pages, &nodes[3], status) == 0);
	assert(count_on(0, memory, 1, 3) == 1 && memory[0] == (present ? 0 : 7));

	mover = usual;
	mover.fallback = 0;
	if (!present)
		FAILS(mp2_move_pages(&mover, 1, pages, nodes, status), ENOSYS);
	else
		assert(mp2_move_pages(&mover, 1, pages, nodes, status) == 0);
	assert(count_on(0, memory, 1, 2) == (size_t)present && mp2_last_path() == (present ? path : MP2_PATH_NONE));
}

static void moves_memory(void)
{
	char *memory = filled(2048);
	int status[5] = { -1, -1, -1, -1, -1 };
	struct mp2_mover mover = usual;

	mover.threads = INT_MAX;
	assert(mp2_move_memory(&mover, memory, 2048 * PAGE, 2, NULL) == 0 && mp2_last_path() == path);
	assert(count_on(0, memory, 2048, 2) == 2048);

	mover.mode = MOVE_PAGES2_SYNC_NO_COPY;
	assert(mp2_move_memory(&mover, memory + 1, 3 * PAGE, 3, status) == 0);
	assert(status[0] == 3 && status[3] == 3 && status[4] == -1 && count_on(0, memory, 2048, 3) == 4);
	assert(memory[0] == 7 && memory[PAGE] == (present ? 0 : 7) && memory[3 * PAGE + 1] == 7);

	mover.mode = MOVE_PAGES2_SYNC | MOVE_PAGES2_POPULATE;
	assert(madvise(memory, 2 * PAGE, MADV_DONTNEED) == 0);
	assert(mp2_move_memory(NULL, memory, 2 * PAGE, 2, status) == 2 && status[1] == -ENOENT);
	assert(mp2_move_memory(&mover, memory, 2 * PAGE, 2, status) == 0 && count_on(0, memory, 2, 2) == 2);
}

static void exchanges(void)
{
	char *memory = filled(2);
	void *hot[2] = { NULL, memory }, *cold = memory + PAGE;
	int promoted[2], demoted;
	struct mp2_list promote = { 2, hot, promoted, 2 }, demote = { 1, &cold, &demoted, 3 };

	if (present) {
		assert(mp2_exchange(NULL, &promote, &demote) == 1);
		assert(promoted[0] == -EFAULT && promoted[1] == 2 && demoted == 3);
	} else {
		FAILS(mp2_exchange(NULL, &promote, &demote), ENOSYS);
	}
	assert(count_on(0, memory, 1, 2) + count_on(0, memory + PAGE, 1, 3) == (present ? 2 : 0));
	FAILS(mp2_exchange(NULL, &promote, NULL), EFAULT);
	FAILS(mp2_exchange(NULL, &promote, &promote), EINVAL);
}

static void moves_another_process(void)
{
	char *memory = filled(100);
	struct move_pages2_range ranges[2] = { range_of(memory, 100, 2), range_of(memory, 100, 99) };
	pid_t child = fork();
	int pidfd;

	while (child == 0)
		pause();
	pidfd = mp2_open_process(child);
	assert(pidfd >= 0);
	assert(mp2_move_ranges(NULL, pidfd, 1, ranges, 0) == 1 && ranges[0].failed == 100);
	assert(strstr(mp2_range_cause(ranges), "shared") && strstr(mp2_range_remedy(ranges), "CAP_SYS_NICE"));

	assert(munmap(memory, 100 * PAGE) == 0);
	assert(mp2_move_ranges(NULL, pidfd, 2, ranges, 30) == 0 && mp2_last_path() == path);
	assert(ranges[0].done == 30 * PAGE && ranges[0].failed == 0 && count_on(child, memory, 100, 2) == 30);
	assert(mp2_resume_ranges(NULL, pidfd, 2, ranges, 30) == 0);
	assert(ranges[0].moved == 60 && count_on(child, memory, 100, 2) == 60);
	assert(mp2_finish_ranges(NULL, pidfd, 2, ranges) == 1);
	assert(ranges[0].moved == 100 && ranges[0].done == ranges[0].len && count_on(child, memory, 100, 2) == 100);
	assert(!*mp2_range_cause(&ranges[0]) && strstr(mp2_range_cause(&ranges[1]), "no such node"));

	assert(kill(child, SIGKILL) == 0 && waitpid(child, NULL, 0) == child);
	FAILS(mp2_move_ranges(NULL, pidfd, 1, ranges, 0), ESRCH);
	FAILS(mp2_open_process(child), ESRCH);
	assert(close(pidfd) == 0);
	FAILS(mp2_move_ranges(NULL, pidfd, 1, ranges, 0), EBADF);
}

static void refuses_bad_input(void)
{
	char *memory = filled(3), *read_only = memory + PAGE, *barred = memory + 2 * PAGE;
	void *page = memory;
	int node = 2, status;
	struct move_pages2_range range = range_of(memory, 1, 2);
	const struct mp2_mover bad[] = {
		{ 4, 0, 1, 1, { 0 } },
		{ -1, 0, 1, 1, { 0 } },
		{ MOVE_PAGES2_RANGES, 0, 1, 1, { 0 } },
		{ MOVE_PAGES2_EXCHANGE | MOVE_PAGES2_POPULATE, 0, 1, 1, { 0 } },
		{ 2, -1, 1, 1, { 0 } },
		{ 2, 0, -1, 1, { 0 } },
		{ 2, 0, 1, 2, { 0 } },
		{ 2, 0, 1, 1, { 0, 0, 0, 1 } },
	}, no_copy = { MOVE_PAGES2_SYNC_NO_COPY, 0, 1, 1, { 0 } };

	for (size_t i = 0; i < sizeof(bad) / sizeof(*bad); i++) {
		FAILS(mp2_move_pages(&bad[i], 1, &page, &node, &status), EINVAL);
		FAILS(mp2_move_memory(&bad[i], memory, 1, 2, NULL), EINVAL);
		FAILS(mp2_finish_ranges(&bad[i], -1, 1, &range), EINVAL);
	}
	FAILS(mp2_move_ranges(&no_copy, -1, 1, &range, 0), EINVAL);

	assert(mprotect(read_only, PAGE, PROT_READ) == 0 && mprotect(barred, PAGE, PROT_NONE) == 0);
	FAILS(mp2_move_pages(NULL, 1, NULL, &node, &status), EFAULT);
	FAILS(mp2_move_pages(NULL, 1, &page, NULL, &status), EFAULT);
	assert(strstr(mp2_last_error(), "nodes"));
	FAILS(mp2_move_pages(NULL, 1, &page, &node, (int *)read_only), EFAULT);
	FAILS(mp2_move_pages(NULL, 1, (void **)barred, &node, &status), EFAULT);
	FAILS(mp2_move_pages((struct mp2_mover *)16, 1, &page, &node, &status), EFAULT);
	FAILS(mp2_move_pages(NULL, 1, &page, &node, &node), EINVAL);
	FAILS(mp2_move_pages(NULL, 1, &page, &node, (int *)(memory + 1)), EINVAL);
	FAILS(mp2_move_pages(NULL, SIZE_MAX, &page, &node, &status), E2BIG);
	FAILS(mp2_query(1, (void **)-8, &status), EFAULT);
	FAILS(mp2_move_memory(NULL, memory, SIZE_MAX, 2, NULL), EINVAL);
	FAILS(mp2_move_memory(NULL, memory, SIZE_MAX / 2, 2, NULL), ENOMEM);
	FAILS(mp2_resume_ranges(NULL, -1, 1, NULL, 0), EFAULT);
	FAILS(mp2_move_ranges(NULL, -1, 65, (struct move_pages2_range *)memory, 0), EFAULT);
	FAILS(mp2_move_ranges(NULL, -2, 1, &range, 0), EBADF);
	FAILS(mp2_move_ranges(NULL, STDOUT_FILENO, 1, &range, 0), EBADF);
	FAILS(mp2_open_process(-1), EINVAL);
	assert(!*mp2_range_cause(NULL) && count_on(0, memory, 1, 2) == 0 && memory[PAGE - 1] == 7);

	assert(mp2_move_pages(NULL, 0, NULL, NULL, NULL) == 0 && mp2_query(0, NULL, NULL) == 0);
	assert(mp2_move_memory(NULL, NULL, 0, 2, &status) == 0 && mp2_finish_ranges(NULL, -1, 0, NULL) == 0);
	assert(mp2_move_memory(NULL, memory, 1, -5, &status) == 1 && status == -ENODEV);
}

static void *moves_in_a_thread(void *memory)
{
	struct move_pages2_range range = range_of((char *)memory, 64, 3);

	assert(mp2_last_path() == MP2_PATH_NONE && !*mp2_last_error());
	assert(mp2_finish_ranges(NULL, -1, 1, &range) == 0 && range.moved == 64 && mp2_last_path() == path);
	return NULL;
}

static void serves_threads(void)
{
	char *memory = filled(4 * 64);
	pthread_t threads[4];

	for (size_t i = 0; i < 4; i++)
		assert(pthread_create(&threads[i], NULL, moves_in_a_thread, memory + i * 64 * PAGE) == 0);
	for (size_t i = 0; i < 4; i++)
		assert(pthread_join(threads[i], NULL) == 0);
	assert(count_on(0, memory, 4 * 64, 3) == 4 * 64);
}

int main(int argc, char *argv[])
{
	present = argc == 2 && strcmp(argv[1], "1") == 0;
	path = present ? MP2_PATH_MOVE_PAGES2 : MP2_PATH_FALLBACK;
	probes();
	moves_pages();
	moves_memory();
	exchanges();
	moves_another_process();
	refuses_bad_input();
	serves_threads();
	return 0;
}
