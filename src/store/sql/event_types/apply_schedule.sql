-- Stores an event type's schedule ($2), or NULL if it no longer has one. A new schedule with `every` starts with its
-- current slot. A new one with `cron` ($3), and any whose timing has changed, starts with its next slot.
INSERT INTO outboxd.schedules AS s (event_type, definition, last_slot)
SELECT $1, $2, CASE WHEN $3 THEN now() END
WHERE $2::text IS NOT NULL OR EXISTS (SELECT FROM outboxd.schedules WHERE event_type = $1)
ON CONFLICT (event_type) DO UPDATE
SET definition = $2,
    since = CASE WHEN s.definition::jsonb -> 'timing' = $2::jsonb -> 'timing' THEN s.since ELSE excluded.since END,
    last_slot = CASE WHEN s.definition::jsonb -> 'timing' = $2::jsonb -> 'timing' THEN s.last_slot
                     ELSE greatest(s.last_slot, now()) END
