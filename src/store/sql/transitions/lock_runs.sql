SELECT run_id, event_id, flow, version, traceparent FROM outboxd.flow_runs
WHERE run_id BETWEEN $1 AND $2 ORDER BY run_id LIMIT $3 FOR UPDATE
