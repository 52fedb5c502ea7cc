// SPDX-License-Identifier: MIT OR Apache-2.0
// Calls of libnuma's that take each path through the preload library, and check their results.
// They use nothing but system calls that are no cancellation points.

#include <errno.h>
#include <fcntl.h>
#include <numaif.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

// A program that is linked without libnuma gets them from the preload library alone.
#pragma weak mbind
#pragma weak migrate_pages
#pragma weak move_pages

#define PAGE 4096L
// More than the first stretch of a range.
#define PAGES 200
#define UNTOUCHED 777

#define require(condition) ((condition) ? (void)0 : fail("failed: " #condition "\n"))

static void fail(const char *message)
{
	syscall(SYS_write, 2, message, strlen(message));
	_exit(1);
}

static char *map(size_t bytes)
{
	char *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	require(memory != MAP_FAILED);
	return memory;
}

static int node_of(void *page)
{
	int node = -1;

	syscall(SYS_move_pages, 0L, 1L, &page, NULL, &node, 0L);
	return node;
}

// Present pages on node 0.
static char *pages_at_home(void)
{
	unsigned long home = 1;
	char *memory = map(PAGES * PAGE);

	require(syscall(SYS_mbind, memory, PAGES * PAGE, MPOL_PREFERRED + 0L, &home, 65L, 0L) == 0);
	for (int page = 0; page < PAGES; page++)
		memory[page * PAGE] = 1;
	return memory;
}

static void bind_to(char *memory, int node)
{
	unsigned long mask = 1UL << node;

	errno = UNTOUCHED;
	require(mbind(memory, PAGES * PAGE, MPOL_BIND, &mask, 65, MPOL_MF_MOVE) == 0);
	require(errno == UNTOUCHED);
	require(node_of(memory) == node && node_of(memory + (PAGES - 1) * PAGE) == node);
}

// A page that moves, an absent one, and one that a pipe holds.
static void list_pages(char *memory)
{
	void *pages[] = { memory, memory + PAGE, memory + 2 * PAGE };
	int nodes[] = { 1, 1, 1 }, status[3], ends[2];
	struct iovec held = { pages[2], PAGE };

	require(madvise(pages[1], PAGE, MADV_DONTNEED) == 0);
	require(pipe(ends) == 0 && syscall(SYS_vmsplice, ends[1], &held, 1L, 0L) == PAGE);
	errno = UNTOUCHED;
	require(move_pages(0, 3, pages, nodes, status, MPOL_MF_MOVE) == 1 && errno == UNTOUCHED);
	require(status[0] == 1 && node_of(pages[0]) == 1 && status[1] == node_of(pages[1]));
	syscall(SYS_close, ends[0]);
	syscall(SYS_close, ends[1]);

	nodes[0] = -1;
	require(move_pages(0, 1, pages, nodes, status, MPOL_MF_MOVE) == -1 && errno == ENODEV);
}

// A child that shares the memory, and ends with this thread.
static long start_child(void)
{
	long pid = syscall(SYS_fork);

	if (pid == 0) {
		syscall(SYS_prctl, (long)PR_SET_PDEATHSIG, (long)SIGKILL);
		syscall(SYS_alarm, 60L);
		for (;;)
			syscall(SYS_pause);
	}
	require(pid > 0);
	return pid;
}

static void migrate(long pid, char *memory, int from, int to)
{
	unsigned long masks[] = { 1UL << from, 1UL << to };

	errno = UNTOUCHED;
	require(migrate_pages(pid, 65, &masks[0], &masks[1]) >= 0 && errno == UNTOUCHED);
	require(node_of(memory) == to);
}

static void stop_child(long pid)
{
	syscall(SYS_kill, pid, (long)SIGKILL);
	syscall(SYS_wait4, pid, NULL, 0L, NULL);
}

// A page that moves, and addresses that are not mapped.
static void list_childs_pages(void)
{
	static const int nodes[] = { 2, 2, 2, 2 };
	void *pages[4] = { pages_at_home() };
	long pid = start_child();
	int status[4];

	errno = UNTOUCHED;
	require(move_pages(pid, 4, pages, nodes, status, MPOL_MF_MOVE_ALL) == 0 && errno == UNTOUCHED);
	require(status[0] == 2 && node_of(pages[0]) == 2 && status[3] == -EFAULT);
	stop_child(pid);
	munmap(pages[0], PAGES * PAGE);
}

static void make_calls(void)
{
	int saved = errno;
	char *memory = pages_at_home();

	bind_to(memory, 2);
	require(mbind(memory + 1, PAGE, MPOL_DEFAULT, NULL, 0, 0) == -1 && errno == EINVAL);
	list_pages(memory);
	munmap(memory, PAGES * PAGE);
	errno = saved;
}

// This moves all that the process has on two nodes, so no other thread may be moving pages.
static void make_all_calls(void)
{
	int saved = errno;
	char *memory = pages_at_home();
	long pid;

	bind_to(memory, 3);
	migrate(0, memory, 3, 2);
	pid = start_child();
	migrate(pid, memory, 2, 3);
	stop_child(pid);
	munmap(memory, PAGES * PAGE);
	list_childs_pages();
	errno = saved;
	make_calls();
}
