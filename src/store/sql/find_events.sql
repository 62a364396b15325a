SELECT * FROM outboxd.events
WHERE event_id = ANY ((SELECT outboxd.find_event_ids($1, $2, $3, $4, $5, $6, $7, $8, NULL, $9, $10, $11))::bigint[])
ORDER BY CASE WHEN $4 THEN -event_id ELSE event_id END
