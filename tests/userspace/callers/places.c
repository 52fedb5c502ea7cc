// SPDX-License-Identifier: MIT OR Apache-2.0
// Calls libnuma from a place where only a bare system call is safe. The argument names the place.
// Each case must pass without the preload library too, and one that hangs ends by SIGALRM.

#define _GNU_SOURCE
#include "calls.h"

#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <time.h>
#include <ucontext.h>

// The limits in docs/applications.md. This program's own frames must fit in them too.
#define STACK_NEEDED 1536
#define STACK_TO_MIGRATE 2048

// The allocator is glibc's, except that it fails the test where a real one would deadlock or crash.
// It must be ready before main() only for libnuma's constructor.
static atomic_bool allocator_ready = WITH_LIBNUMA, allocator_locked;
static void (*under_lock)(void);

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void __libc_free(void *);

static void enter_allocator(void)
{
	require(allocator_ready && !allocator_locked);
	if (under_lock) {
		allocator_locked = 1;
		under_lock();
		allocator_locked = 0;
	}
}

void *malloc(size_t bytes)
{
	enter_allocator();
	return __libc_malloc(bytes);
}

void *calloc(size_t count, size_t bytes)
{
	enter_allocator();
	return __libc_calloc(count, bytes);
}

void *realloc(void *old, size_t bytes)
{
	enter_allocator();
	return __libc_realloc(old, bytes);
}

void free(void *old)
{
	enter_allocator();
	__libc_free(old);
}

static void allocate_with(void (*work)(void))
{
	void *(*volatile allocate)(size_t) = malloc;

	under_lock = work;
	require(allocate(1) != NULL);
	under_lock = NULL;
}

static pthread_t start(void *(*work)(void *), void *argument)
{
	pthread_t thread;

	require(pthread_create(&thread, NULL, work, argument) == 0);
	return thread;
}

static void *join(pthread_t thread)
{
	void *result;

	require(pthread_join(thread, &result) == 0);
	return result;
}

static atomic_int rounds;

static void in_malloc(void)
{
	allocate_with(make_all_calls);
}

static void handle(int signal)
{
	(void)signal;
	make_calls();
	rounds++;
}

static void interrupt(void)
{
	raise(SIGUSR1);
}

static void in_handler(void)
{
	signal(SIGUSR1, handle);
	allocate_with(interrupt);
	require(rounds == 1);
}

static void *bind_for_ever(void *memory)
{
	require(pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL) == 0);
	for (;;) {
		bind_to(memory, 1);
		bind_to(memory, 2);
	}
	return NULL;
}

static void pause_briefly(int turn)
{
	nanosleep(&(struct timespec){ .tv_nsec = (turn + 1) * 1700000 }, NULL);
}

// The thread spends nearly all of its time in mbind, so that is what the handler interrupts.
static void in_itself(void)
{
	pthread_t thread;

	signal(SIGUSR1, handle);
	thread = start(bind_for_ever, pages_at_home());
	for (int turn = 0; turn < 6; turn++) {
		pause_briefly(turn);
		pthread_kill(thread, SIGUSR1);
		while (rounds == turn)
			pause_briefly(0);
	}
}

static void *call_cancelled(void *unused)
{
	pthread_cancel(pthread_self());
	make_all_calls();
	rounds++;
	pthread_testcancel();
	return unused;
}

static void with_cancellation_pending(void)
{
	require(join(start(call_cancelled, NULL)) == PTHREAD_CANCELED);
	require(rounds == 1);
}

static void cancelled_at_once(void)
{
	for (int turn = 0; turn < 6; turn++) {
		pthread_t thread = start(bind_for_ever, pages_at_home());

		pause_briefly(turn);
		pthread_cancel(thread);
		require(join(thread) == PTHREAD_CANCELED);
	}
	make_calls();
}

static long child;

static void *migrate_for_ever(void *memory)
{
	require(pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL) == 0);
	for (int from = node_of(memory);; from = 5 - from)
		migrate(child, memory, from, 5 - from);
	return NULL;
}

static void cancelled_with_pidfd(void)
{
	char *memory = pages_at_home();
	int lowest = dup(2);

	close(lowest);
	bind_to(memory, 2);
	child = start_child();
	for (int turn = 0; turn < 6; turn++) {
		pthread_t thread = start(migrate_for_ever, memory);

		pause_briefly(turn);
		pthread_cancel(thread);
		require(join(thread) == PTHREAD_CANCELED);
	}
	require(dup(2) == lowest);
	stop_child(child);
}

static void *load(void *path)
{
	return dlopen(path, RTLD_NOW);
}

// The loader holds its lock while it waits to read a library from a pipe.
static void beside_dlopen(void)
{
	char folder[] = "/tmp/places-XXXXXX";
	pthread_t thread;
	int writer;

	require(mkdtemp(folder) && chdir(folder) == 0 && mkfifo("library", 0600) == 0);
	thread = start(load, "./library");
	writer = open("library", O_WRONLY);
	require(writer >= 0 && unlink("library") == 0 && rmdir(folder) == 0);
	make_all_calls();
	close(writer);
	require(join(thread) == NULL);
}

static long stack_for(void (*work)(void))
{
	static ucontext_t outer, inner;
	const long size = 16 * PAGE;
	char *stack = memset(map(size), 0x5a, size);
	long unused = 0;

	getcontext(&inner);
	inner.uc_stack = (stack_t){ .ss_sp = stack, .ss_size = size };
	inner.uc_link = &outer;
	makecontext(&inner, work, 0);
	swapcontext(&outer, &inner);
	while (stack[unused] == 0x5a)
		unused++;
	return size - unused;
}

static void on_small_stack(void)
{
	require(stack_for(make_calls) <= STACK_NEEDED);
	require(stack_for(list_childs_pages) <= STACK_NEEDED);
	require(stack_for(make_all_calls) <= STACK_TO_MIGRATE);
}

static void *bind_twice(void *gate)
{
	char *memory = pages_at_home();

	pthread_barrier_wait(gate);
	bind_to(memory, 1);
	bind_to(memory, 2);
	return NULL;
}

static void in_many_threads(void)
{
	enum { THREADS = 16 };
	pthread_t threads[THREADS];
	pthread_barrier_t gate;

	pthread_barrier_init(&gate, NULL, THREADS);
	for (int i = 0; i < THREADS; i++)
		threads[i] = start(bind_twice, &gate);
	for (int i = 0; i < THREADS; i++)
		join(threads[i]);
}

// This runs before every library's constructor.
static void begin(int argc, char *argv[])
{
	alarm(60);
	if (argc == 2 && strcmp(argv[1], "before-constructors") == 0) {
		make_all_calls();
		rounds++;
	}
}
__attribute__((section(".preinit_array"), used)) static void (*first)(int, char *[]) = begin;

static void before_constructors(void)
{
	require(rounds == 1);
	make_calls();
}

int main(int argc, char *argv[])
{
	static const struct {
		const char *name;
		void (*run)(void);
	} places[] = {
		{ "in-malloc", in_malloc },
		{ "in-a-handler", in_handler },
		{ "in-a-handler-that-interrupts-mbind", in_itself },
		{ "with-a-cancellation-pending", with_cancellation_pending },
		{ "cancelled-asynchronously", cancelled_at_once },
		{ "cancelled-asynchronously-with-a-pidfd", cancelled_with_pidfd },
		{ "beside-dlopen", beside_dlopen },
		{ "on-a-small-stack", on_small_stack },
		{ "in-many-threads", in_many_threads },
		{ "before-constructors", before_constructors },
	};

	require(errno == 0 && dlerror() == NULL);
	allocator_ready = 1;
	for (size_t i = 0; argc == 2 && i < sizeof(places) / sizeof(*places); i++) {
		if (strcmp(argv[1], places[i].name) == 0) {
			places[i].run();
			_exit(0);
		}
	}
	fail("usage: places PLACE\n");
}
