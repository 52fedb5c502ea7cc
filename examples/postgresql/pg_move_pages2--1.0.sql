-- SPDX-License-Identifier: MIT OR Apache-2.0
\echo Use "CREATE EXTENSION pg_move_pages2" to load this file. \quit

CREATE FUNCTION buffer_nodes(relation regclass, OUT node integer, OUT pages bigint)
RETURNS SETOF record
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;

COMMENT ON FUNCTION buffer_nodes IS
'how many 4 KiB pages of the relation''s shared buffers each node holds';

CREATE FUNCTION move_buffers(relation regclass, node integer, method text DEFAULT 'move_pages2',
                             OUT placed bigint, OUT failed bigint, OUT seconds float8)
AS 'MODULE_PATHNAME' LANGUAGE C STRICT;

COMMENT ON FUNCTION move_buffers IS
'moves the relation''s shared buffers to a node';

REVOKE ALL ON FUNCTION buffer_nodes, move_buffers FROM PUBLIC;
GRANT EXECUTE ON FUNCTION buffer_nodes TO pg_monitor;
