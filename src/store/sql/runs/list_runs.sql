-- $1 to $6 are the filter: run, event, statuses, flow, tenant, and whether an approval waits. The page is the newest $8
-- runs whose ids are below $7.
--
-- Each wanted status is searched by itself, because the index has the runs in order only within a status. Without a
-- filter on the status there is one search, for which `wanted` has a single NULL.
SELECT s.*, (SELECT substr(r.traceparent, 4, 32) FROM outboxd.flow_runs r WHERE r.run_id = s.run_id) AS trace_id
FROM (SELECT DISTINCT unnest(coalesce($3::text[], '{NULL}'))) wanted (status), LATERAL (
    SELECT * FROM outboxd.run_summary x
    WHERE ($1::bigint IS NULL OR x.run_id = $1)
      AND ($2::bigint IS NULL OR x.run_id = ANY (ARRAY(SELECT r.run_id FROM outboxd.flow_runs r WHERE r.event_id = $2)))
      AND ($3 IS NULL OR x.status = wanted.status AND x.status <> '')
      AND ($4::text IS NULL OR x.flow = $4)
      AND ($5::text IS NULL OR x.tenant_id = $5)
      AND (NOT $6 OR x.approvals IS NOT NULL)
      AND ($7::bigint IS NULL OR x.run_id < $7)
    ORDER BY x.run_id DESC LIMIT $8
) s
ORDER BY s.run_id DESC
LIMIT $8
