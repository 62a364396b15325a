SELECT event_id, uid, event_type, aggregate_type, aggregate_id, aggregate_seq, tenant_id, recorded_at, payload
FROM outboxd.read_events($1, $2, event_types => $3, tenant_id => $4)
