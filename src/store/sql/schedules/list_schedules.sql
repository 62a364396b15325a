SELECT event_type, definition, since, last_slot, clock_timestamp() AS now
FROM outboxd.schedules WHERE definition IS NOT NULL ORDER BY event_type
