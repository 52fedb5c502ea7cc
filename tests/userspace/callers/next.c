// SPDX-License-Identifier: MIT OR Apache-2.0
// A second preloaded library, which ends the program with code 42 when a call is passed on to it.

#include <unistd.h>

long mbind(void)
{
	_exit(42);
}

long move_pages(void)
{
	_exit(42);
}
