// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * SQL functions that find and move a relation's shared buffers.
 *
 * A move changes no byte and no address, so no buffer is pinned or locked for
 * it. One that is reused meanwhile just takes another relation's block along.
 */
#include "postgres.h"

#include <linux/mempolicy.h>
#include <move_pages2.h>

#include "access/htup_details.h"
#include "access/relation.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "portability/instr_time.h"
#include "storage/buf_internals.h"
#include "storage/bufmgr.h"
#include "utils/builtins.h"
#include "utils/rel.h"

PG_MODULE_MAGIC;
PG_FUNCTION_INFO_V1(buffer_nodes);
PG_FUNCTION_INFO_V1(move_buffers);

#define OS_PAGE 4096
#define MOST_NODES 1024
/* Entries in one call. A query can be cancelled between calls. */
#define STRETCH 8192
/* Other backends' faults keep a page busy for moments, a huge page above all. */
#define ATTEMPTS 8
#define FIRST_PAUSE_US 1000L
#define FLAGS (MOVE_PAGES2_SHARED | MOVE_PAGES2_POPULATE)

#if PG_VERSION_NUM >= 160000
#define TAG_IS_OF(tag, rel) BufTagMatchesRelFileLocator(&(tag), &(rel)->rd_locator)
#else
#define TAG_IS_OF(tag, rel) RelFileNodeEquals((tag).rnode, (rel)->rd_node)
#endif

/* Goes through the pages of a relation's buffers, a stretch at a time. */
struct cursor {
	Relation relation;
	int next_buffer;
	int count;
	void *pages[STRETCH];
	int nodes[STRETCH];
	int status[STRETCH];
};

static struct cursor *open_cursor(Oid oid)
{
	struct cursor *cursor = palloc0(sizeof(*cursor));
	Relation relation = relation_open(oid, AccessShareLock);

	if (!RELKIND_HAS_STORAGE(relation->rd_rel->relkind) || RelationUsesLocalBuffers(relation))
		ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
			errmsg("\"%s\" has no shared buffers", RelationGetRelationName(relation)));
	cursor->relation = relation;
	return cursor;
}

static bool holds_block_of(int buffer, Relation relation)
{
	BufferDesc *header = GetBufferDescriptor(buffer);
	uint32 state;
	bool holds;

	/* As in DropRelationBuffers(), a look without the lock spares most of the locking. */
	if (!TAG_IS_OF(header->tag, relation))
		return false;
	state = LockBufHdr(header);
	holds = (state & BM_VALID) && TAG_IS_OF(header->tag, relation);
	UnlockBufHdr(header, state);
	return holds;
}

/* Returns false, and closes the relation, if no page is left. */
static bool next_stretch(struct cursor *cursor)
{
	/* Before PostgreSQL 16, a buffer need not start on a page. */
	const int most_in_a_buffer = BLCKSZ / OS_PAGE + 2;
	uintptr_t done = cursor->count ? (uintptr_t)cursor->pages[cursor->count - 1] + OS_PAGE : 0;

	CHECK_FOR_INTERRUPTS();
	cursor->count = 0;
	while (cursor->next_buffer < NBuffers && cursor->count + most_in_a_buffer <= STRETCH) {
		int buffer = cursor->next_buffer++;
		uintptr_t start = (uintptr_t)BufferGetBlock(buffer + 1);

		if (!holds_block_of(buffer, cursor->relation))
			continue;
		done = Max(done, TYPEALIGN_DOWN(OS_PAGE, start));
		for (; done < start + BLCKSZ; done += OS_PAGE)
			cursor->pages[cursor->count++] = (void *)done;
	}
	if (!cursor->count)
		relation_close(cursor->relation, AccessShareLock);
	return cursor->count > 0;
}

/* move_pages() knows only the pages that this backend has used. */
static long touch_and_move_pages(struct cursor *cursor, const int *nodes, int flags)
{
	for (int i = 0; i < cursor->count; i++)
		(void)*(volatile char *)cursor->pages[i];
	return syscall(SYS_move_pages, 0L, (long)cursor->count, cursor->pages, nodes,
		       cursor->status, (long)flags);
}

/* Sets each status to the page's node. */
static void locate(struct cursor *cursor)
{
	if (touch_and_move_pages(cursor, NULL, 0) < 0)
		ereport(ERROR, errmsg("could not ask where the buffers are: %m"));
}

Datum buffer_nodes(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *)fcinfo->resultinfo;
	struct cursor *cursor = open_cursor(PG_GETARG_OID(0));
	/* The last counts pages that were being moved just then. */
	int64 pages[MOST_NODES + 1] = { 0 };

	InitMaterializedSRF(fcinfo, 0);
	while (next_stretch(cursor)) {
		locate(cursor);
		for (int i = 0; i < cursor->count; i++)
			pages[Min((unsigned int)cursor->status[i], MOST_NODES)]++;
	}
	for (int node = 0; node <= MOST_NODES; node++) {
		Datum row[] = { Int32GetDatum(node), Int64GetDatum(pages[node]) };
		bool nulls[] = { node == MOST_NODES, false };

		if (pages[node])
			tuplestore_putvalues(result->setResult, result->setDesc, row, nulls);
	}
	return (Datum)0;
}

static void bad_node(int node)
{
	ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
		errmsg("node %d does not exist or has no memory", node));
}

/* Returns how many pages are not on @node afterwards. */
static long with_move_pages2(struct cursor *cursor, int node)
{
	long failed = move_pages2(cursor->count, cursor->pages, cursor->nodes, cursor->status,
				  MOVE_PAGES2_SYNC | FLAGS, 0);

	if (failed < 0)
		ereport(ERROR, errmsg("could not move the buffers: %m"));
	if (cursor->status[0] == -ENODEV)
		bad_node(node);
	return failed;
}

/* Its statuses are not to be trusted after a failure, or for a huge page's later addresses. */
static long with_move_pages(struct cursor *cursor, int node)
{
	long failed = 0;

	if (touch_and_move_pages(cursor, cursor->nodes, MPOL_MF_MOVE_ALL) < 0) {
		if (errno == ENODEV)
			bad_node(node);
		if (errno != ENOMEM)
			ereport(ERROR, errmsg("could not move the buffers: %m"),
				errhint("For move_pages, the server needs CAP_SYS_NICE."));
	}
	locate(cursor);
	for (int i = 0; i < cursor->count; i++)
		failed += cursor->status[i] != node;
	return failed;
}

/* Pages that have arrived cost next to nothing on a later attempt. */
static long move_stretch(struct cursor *cursor, int node, bool baseline)
{
	for (int attempt = 1;; attempt++) {
		long failed = (baseline ? with_move_pages : with_move_pages2)(cursor, node);

		if (!failed || attempt == ATTEMPTS)
			return failed;
		pg_usleep(FIRST_PAUSE_US << (attempt - 1));
		CHECK_FOR_INTERRUPTS();
	}
}

Datum move_buffers(PG_FUNCTION_ARGS)
{
	const char *method = text_to_cstring(PG_GETARG_TEXT_PP(2));
	bool baseline = strcmp(method, "move_pages") == 0;
	int node = PG_GETARG_INT32(1);
	int64 pages = 0, failed = 0;
	instr_time start, time;
	struct cursor *cursor;
	bool nulls[3] = { false };
	TupleDesc columns;
	Datum row[3];

	if (!baseline && strcmp(method, "move_pages2") != 0)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg("the method is \"%s\", not move_pages2 or move_pages", method));
	if (!baseline && !move_pages2_supports(FLAGS))
		ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("this kernel has no move_pages2 with SHARED and POPULATE"),
			errhint("Run move-pages2 probe."));

	INSTR_TIME_SET_CURRENT(start);
	cursor = open_cursor(PG_GETARG_OID(0));
	for (int i = 0; i < STRETCH; i++)
		cursor->nodes[i] = node;
	while (next_stretch(cursor)) {
		failed += move_stretch(cursor, node, baseline);
		pages += cursor->count;
	}
	INSTR_TIME_SET_CURRENT(time);
	INSTR_TIME_SUBTRACT(time, start);

	row[0] = Int64GetDatum(pages - failed);
	row[1] = Int64GetDatum(failed);
	row[2] = Float8GetDatum(INSTR_TIME_GET_DOUBLE(time));
	get_call_result_type(fcinfo, NULL, &columns);
	PG_RETURN_DATUM(HeapTupleGetDatum(heap_form_tuple(BlessTupleDesc(columns), row, nulls)));
}
