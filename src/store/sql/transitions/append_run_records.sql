INSERT INTO outboxd.flow_run_events
SELECT run_id, seq, kind, version, payload::jsonb, at
FROM jsonb_to_recordset($1) r (run_id bigint, seq integer, kind text, version integer, payload text, at timestamptz)
