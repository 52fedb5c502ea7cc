/* SPDX-License-Identifier: GPL-2.0 */
#undef TRACE_SYSTEM
#define TRACE_SYSTEM move_pages2

#if !defined(_TRACE_MOVE_PAGES2_H) || defined(TRACE_HEADER_MULTI_READ)
#define _TRACE_MOVE_PAGES2_H

#include <linux/move_pages2.h>
#include <linux/tracepoint.h>

TRACE_EVENT(move_pages2,
	    TP_PROTO(const struct move_pages2_args *args, const struct move_pages2_tally *tally,
		     long ret),

	    TP_ARGS(args, tally, ret),

	    TP_STRUCT__entry(__field(unsigned long, entries)
			     __field(unsigned long, moved)
			     __field(unsigned long, in_place)
			     __field(unsigned long, failed)
			     __field(int, mode)
			     __field(int, batch)
			     __field(long, ret)
			     __field(unsigned long, populated)
			     __field(unsigned long, live)
			     __field(unsigned long, direct)
			     __field(unsigned long, shmem)
			     __field(unsigned long, replace)
			     __field(unsigned long, generic)
			     __field(unsigned long, reused)
			     __field(unsigned long, borrowed)
			     __field(pid_t, pid)),

	    TP_fast_assign(__entry->entries = args->count;
			   __entry->moved = tally->moved;
			   __entry->in_place = tally->in_place;
			   __entry->failed = tally->failed;
			   __entry->mode = args->mode;
			   __entry->batch = tally->batch;
			   __entry->ret = ret;
			   __entry->populated = tally->populated;
			   __entry->live = tally->ways.live;
			   __entry->direct = tally->ways.direct;
			   __entry->shmem = tally->ways.shmem;
			   __entry->replace = tally->ways.replace;
			   __entry->generic = tally->ways.generic;
			   __entry->reused = tally->reused;
			   __entry->borrowed = tally->borrowed;
			   __entry->pid = tally->pid;),

	    TP_printk("entries=%lu moved=%lu in_place=%lu failed=%lu mode=%d batch=%d ret=%ld direct=%lu shmem=%lu replace=%lu generic=%lu populated=%lu live=%lu reused=%lu borrowed=%lu pid=%d flags=%s",
		      __entry->entries, __entry->moved, __entry->in_place, __entry->failed,
		      __entry->mode, __entry->batch, __entry->ret, __entry->direct,
		      __entry->shmem, __entry->replace, __entry->generic, __entry->populated,
		      __entry->live, __entry->reused, __entry->borrowed, __entry->pid,
		      __print_flags(__entry->mode & ~0xff, "|",
				    { MOVE_PAGES2_SHARED, "SHARED" },
				    { MOVE_PAGES2_POPULATE, "POPULATE" },
				    { MOVE_PAGES2_LIVE, "LIVE" },
				    { MOVE_PAGES2_EXCHANGE, "EXCHANGE" },
				    { MOVE_PAGES2_RANGES, "RANGES" }))
);

#endif /* _TRACE_MOVE_PAGES2_H */

#include <trace/define_trace.h>
