SELECT * FROM outboxd.events WHERE event_id = $1
