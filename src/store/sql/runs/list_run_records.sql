SELECT seq, kind, schema_version, recorded_at,
       CASE kind WHEN 'CHECKPOINT_WRITTEN' THEN '{}' ELSE payload END AS payload
FROM outboxd.flow_run_events
WHERE run_id = $1
ORDER BY seq
