-- The records of each run from its last checkpoint on. OFFSET 0 keeps the plan to one index scan for each run.
SELECT h.* FROM unnest($1::bigint[]) r (id), LATERAL (
    SELECT run_id, seq, kind, schema_version, payload::text, recorded_at FROM outboxd.flow_run_events
    WHERE run_id = r.id AND seq >= coalesce((
        SELECT seq FROM outboxd.flow_run_events WHERE run_id = r.id AND kind = 'CHECKPOINT_WRITTEN'
        ORDER BY seq DESC LIMIT 1), 1)
    OFFSET 0
) h
