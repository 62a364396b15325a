INSERT INTO outboxd.run_summary
SELECT run_id, flow, status, version, event_id, tenant_id, started_at, updated_at, last_seq, current_steps,
       approvals, failed_step, error
FROM jsonb_populate_recordset(NULL::outboxd.run_summary, $1)
ON CONFLICT (run_id) DO UPDATE
SET flow = excluded.flow, status = excluded.status, version = excluded.version, event_id = excluded.event_id,
    tenant_id = excluded.tenant_id, started_at = excluded.started_at, updated_at = excluded.updated_at,
    last_seq = excluded.last_seq, current_steps = excluded.current_steps, approvals = excluded.approvals,
    failed_step = excluded.failed_step, error = excluded.error
