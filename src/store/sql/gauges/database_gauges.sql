SELECT coalesce(pg_sequence_last_value('outboxd.event_ids'), 0),
       pg_total_relation_size('outboxd.events'),
       (SELECT coalesce(max(seconds), 0) FROM outboxd.open_transactions),
       pg_has_role('pg_read_all_stats', 'USAGE'),
       (SELECT count(*) FROM outboxd.destinations WHERE disabled_at IS NOT NULL)
