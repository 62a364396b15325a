SELECT coalesce((
    SELECT event_id FROM outboxd.events
    WHERE ($2::text IS NULL OR event_type LIKE outboxd.glob_to_like($2)) AND ($3::text IS NULL OR tenant_id = $3)
    ORDER BY event_id DESC
    OFFSET $1 LIMIT 1), 0)
