-- The aggregate_type of the latest event of the type $1.
SELECT aggregate_type FROM outboxd.events
WHERE event_id = (outboxd.find_event_ids(0, NULL, 1, true, $1, NULL, NULL, NULL, NULL))[1]
