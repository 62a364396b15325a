-- Removes an event type. Its row in schedules stays, without a definition, and so keeps its last slot.
WITH unscheduled AS (UPDATE outboxd.schedules SET definition = NULL WHERE event_type = $1)
DELETE FROM outboxd.event_types WHERE event_type = $1
