// SPDX-License-Identifier: GPL-2.0
/* The outline of move_pages2(). Needs two nodes with memory. */

#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <limits.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <linux/move_pages2.h>

#include "../kselftest_harness.h"

#define PAGE	4096
#define NR	64
#define MAX_NODE 1024

FIXTURE(area) {
	char *base;
	void *pages[NR];
	int nodes[NR];
	int status[NR];
	int home, away;
};

static long move(FIXTURE_DATA(area) * self, int mode, int batch)
{
	return syscall(__NR_move_pages2, NR, self->pages, self->nodes, self->status, mode, batch);
}

static long move_range(struct move_pages2_range *range, int pidfd, int limit, int mode)
{
	const struct move_pages2_options options = { .pidfd = pidfd, .limit = limit };

	return syscall(__NR_move_pages2, 1, range, &options, sizeof(options),
		       mode | MOVE_PAGES2_RANGES, 0);
}

static int node_of(void *page)
{
	int node;

	return syscall(__NR_move_pages, 0, 1, &page, NULL, &node, 0) ? -errno : node;
}

static bool put_on(void *page, int node)
{
	int status;

	return !syscall(__NR_move_pages, 0, 1, &page, &node, &status, 0) && status == node;
}

static bool is_filled(const char *page, char value)
{
	return page[0] == value && !memcmp(page, page + 1, PAGE - 1);
}

static void aim(FIXTURE_DATA(area) * self, int node)
{
	for (int i = 0; i < NR; i++)
		self->nodes[i] = node;
}

FIXTURE_SETUP(area)
{
	if (syscall(__NR_move_pages2, 0, NULL, self->nodes, NULL, 0, 0))
		SKIP(return, "this kernel has no move_pages2()");

	self->base = mmap(NULL, NR * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS,
			  -1, 0);
	ASSERT_NE(MAP_FAILED, self->base);
	for (int i = 0; i < NR; i++)
		self->pages[i] = memset(self->base + i * PAGE, i + 1, PAGE);

	self->home = node_of(self->base);
	for (self->away = 0; self->away < MAX_NODE; self->away++)
		if (self->away != self->home && put_on(self->base, self->away))
			break;
	if (self->away == MAX_NODE)
		SKIP(return, "there is no second node");

	for (int i = 0; i < NR; i++)
		ASSERT_TRUE(put_on(self->pages[i], self->home));
	aim(self, self->away);
}

FIXTURE_TEARDOWN(area)
{
	munmap(self->base, NR * PAGE);
}

TEST_F(area, moves_pages_whole)
{
	for (int mode = MOVE_PAGES2_ASYNC; mode <= MOVE_PAGES2_SYNC; mode++) {
		int target = mode % 2 ? self->home : self->away;

		aim(self, target);
		ASSERT_EQ(0, move(self, mode, mode * 7));
		for (int i = 0; i < NR; i++) {
			EXPECT_EQ(target, self->status[i]);
			EXPECT_EQ(target, node_of(self->pages[i]));
			EXPECT_TRUE(is_filled(self->pages[i], i + 1));
		}
	}
}

TEST_F(area, goes_on_after_failures)
{
	self->nodes[1] = MAX_NODE;
	self->pages[2] = NULL;
	ASSERT_EQ(0, madvise(self->pages[3], PAGE, MADV_DONTNEED));

	ASSERT_EQ(3, move(self, MOVE_PAGES2_ASYNC, 0));
	EXPECT_EQ(self->away, self->status[0]);
	EXPECT_EQ(-ENODEV, self->status[1]);
	EXPECT_EQ(-EFAULT, self->status[2]);
	EXPECT_EQ(-ENOENT, self->status[3]);
	for (int i = 4; i < NR; i++)
		EXPECT_EQ(self->away, self->status[i]);
}

TEST_F(area, last_target_wins)
{
	self->pages[NR - 1] = self->base + 1;
	self->nodes[NR - 1] = self->home;

	ASSERT_EQ(0, move(self, MOVE_PAGES2_SYNC, 0));
	EXPECT_EQ(self->home, node_of(self->base));
}

TEST_F(area, no_copy_spares_read_only_pages)
{
	ASSERT_EQ(0, mprotect(self->base, PAGE, PROT_READ));

	ASSERT_EQ(0, move(self, MOVE_PAGES2_SYNC_NO_COPY, 0));
	EXPECT_TRUE(is_filled(self->base, 1));
	for (int i = 1; i < NR; i++)
		EXPECT_TRUE(is_filled(self->pages[i], 0) || is_filled(self->pages[i], i + 1));
}

TEST_F(area, populates_and_moves_a_pool)
{
	const int flags = MOVE_PAGES2_SHARED | MOVE_PAGES2_POPULATE;
	char *pool = mmap(NULL, NR * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS,
			  -1, 0);
	char *alias = mremap(pool, 0, NR * PAGE, MREMAP_MAYMOVE);

	ASSERT_NE(MAP_FAILED, alias);
	for (int i = 0; i < NR; i++)
		self->pages[i] = pool + i * PAGE;
	pool[0] = 1;
	ASSERT_TRUE(put_on(pool, self->home));
	ASSERT_EQ(1, alias[0]);

	EXPECT_EQ(NR, move(self, MOVE_PAGES2_SYNC, 0));
	EXPECT_EQ(-EACCES, self->status[0]);
	EXPECT_EQ(-ENOENT, self->status[1]);
	ASSERT_EQ(0, move(self, MOVE_PAGES2_SYNC | flags, 0));
	for (int i = 0; i < NR; i++)
		EXPECT_EQ(self->away, node_of(self->pages[i]));
	EXPECT_EQ(self->away, node_of(alias));
	EXPECT_EQ(1, alias[0]);
}

TEST_F(area, moves_live)
{
	for (int i = 0; i < NR; i++)
		self->base[i * PAGE] = i;

	ASSERT_EQ(0, move(self, MOVE_PAGES2_SYNC | MOVE_PAGES2_LIVE, 0));
	for (int i = 0; i < NR; i++) {
		EXPECT_EQ(self->away, node_of(self->pages[i]));
		EXPECT_EQ((char)i, self->base[i * PAGE]);
	}
}

TEST_F(area, exchanges_pages)
{
	const int mode = MOVE_PAGES2_SYNC | MOVE_PAGES2_EXCHANGE;

	for (int i = 0; i < NR; i += 2) {
		ASSERT_TRUE(put_on(self->pages[i], self->away));
		self->nodes[i] = self->home;
	}

	EXPECT_EQ(-1, move(self, mode | MOVE_PAGES2_POPULATE, 0));
	EXPECT_EQ(EINVAL, errno);
	ASSERT_EQ(0, move(self, mode, 0));
	for (int i = 0; i < NR; i++) {
		EXPECT_EQ(self->nodes[i], self->status[i]);
		EXPECT_EQ(self->nodes[i], node_of(self->pages[i]));
		EXPECT_TRUE(is_filled(self->pages[i], i + 1));
	}
}

TEST_F(area, moves_a_range_in_steps)
{
	struct move_pages2_range range = { (unsigned long)self->base, NR * PAGE, self->away };

	ASSERT_EQ(0, madvise(self->pages[NR - 1], PAGE, MADV_DONTNEED));

	ASSERT_EQ(0, move_range(&range, -1, 10, MOVE_PAGES2_SYNC));
	EXPECT_EQ(10, range.moved);
	EXPECT_EQ(10 * PAGE, range.done);
	for (int i = 0; i < NR - 1; i++)
		EXPECT_EQ(i < 10 ? self->away : self->home, node_of(self->pages[i]));

	ASSERT_EQ(0, move_range(&range, -1, 0, MOVE_PAGES2_SYNC));
	EXPECT_EQ(10, range.in_place);
	EXPECT_EQ(NR - 11, range.moved);
	EXPECT_EQ(range.len, range.done);
	for (int i = 0; i < NR - 1; i++) {
		EXPECT_EQ(self->away, node_of(self->pages[i]));
		EXPECT_TRUE(is_filled(self->pages[i], i + 1));
	}
}

TEST_F(area, moves_another_process)
{
	struct move_pages2_range range = { (unsigned long)self->base, NR * PAGE, self->away };
	pid_t child = fork();
	int pidfd;

	ASSERT_LE(0, child);
	while (!child)
		pause();
	pidfd = syscall(__NR_pidfd_open, child, 0);

	EXPECT_EQ(1, move_range(&range, pidfd, 0, MOVE_PAGES2_SYNC));
	EXPECT_EQ(-EACCES, range.error);
	EXPECT_EQ(NR, range.failed);

	/* That leaves the pages to the child alone. */
	EXPECT_EQ(0, madvise(self->base, NR * PAGE, MADV_DONTNEED));
	EXPECT_EQ(-1, move_range(&range, pidfd, 0, MOVE_PAGES2_SYNC_NO_COPY));
	EXPECT_EQ(EINVAL, errno);
	EXPECT_EQ(0, move_range(&range, pidfd, 0, MOVE_PAGES2_SYNC));
	EXPECT_EQ(NR, range.moved);
	EXPECT_EQ(0, syscall(__NR_move_pages, child, NR, self->pages, NULL, self->status, 0));
	for (int i = 0; i < NR; i++)
		EXPECT_EQ(self->away, self->status[i]);

	kill(child, SIGKILL);
	waitpid(child, NULL, 0);
	EXPECT_EQ(-1, move_range(&range, pidfd, 0, MOVE_PAGES2_SYNC));
	EXPECT_EQ(ESRCH, errno);
	close(pidfd);
}

TEST_F(area, rejects_bad_arguments)
{
	EXPECT_EQ(-1, move(self, MOVE_PAGES2_SYNC_NO_COPY + 1, 0));
	EXPECT_EQ(EINVAL, errno);
	EXPECT_EQ(-1, move(self, MOVE_PAGES2_ASYNC, -1));
	EXPECT_EQ(EINVAL, errno);
	EXPECT_EQ(-1, syscall(__NR_move_pages2, INT_MAX + 1UL, NULL, self->nodes, NULL, 0, 0));
	EXPECT_EQ(E2BIG, errno);
	EXPECT_EQ(self->home, node_of(self->base));
}

TEST_HARNESS_MAIN
