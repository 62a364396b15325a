SELECT seq, kind, schema_version, CASE kind WHEN 'CHECKPOINT_WRITTEN' THEN '{}' ELSE payload END AS payload, recorded_at
FROM outboxd.flow_run_events WHERE run_id = $1 ORDER BY seq
