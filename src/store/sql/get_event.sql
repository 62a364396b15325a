SELECT * FROM outboxd.events WHERE event_id = $1 UNION ALL SELECT * FROM outboxd.events WHERE uid = $2
