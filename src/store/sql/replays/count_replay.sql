SELECT * FROM outboxd.count_replay(jsonb_populate_record(NULL::outboxd.replays, jsonb_build_object(
    'subscription_id', $1, 'request', $2, 'after_id', $3, 'through_id', $4, 'since', $5, 'until', $6,
    'only_missing', $7, 'reached_id', $8, 'queued', $9, 'is_for_workers', $10)))
