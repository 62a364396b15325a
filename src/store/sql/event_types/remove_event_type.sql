-- Removes an event type. Its row in schedules stays, without a definition, and so keeps its last slot.
-- Its schemas are deleted by name, since a foreign key's cascade does not run in a replica session.
WITH unscheduled AS (UPDATE outboxd.schedules SET definition = NULL WHERE event_type = $1),
     schemas AS (DELETE FROM outboxd.event_schemas WHERE event_type = $1)
DELETE FROM outboxd.event_types WHERE event_type = $1
