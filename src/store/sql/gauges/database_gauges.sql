SELECT coalesce(pg_sequence_last_value('outboxd.event_ids'), 0) AS last_event_id,
       pg_total_relation_size('outboxd.events') AS ledger_bytes,
       (SELECT coalesce(max(seconds), 0) FROM outboxd.open_transactions) AS oldest_snapshot_seconds,
       pg_has_role('pg_read_all_stats', 'USAGE') AS sees_every_snapshot,
       (SELECT count(*) FROM outboxd.destinations WHERE disabled_at IS NOT NULL) AS disabled_destinations
