-- Finds the last $1 + 1 events that match. The oldest of them is the cursor, or 0 if there are not that many.
SELECT CASE WHEN count(*) > $1 THEN min(id) ELSE 0 END
FROM unnest(outboxd.find_event_ids(0, NULL, $1 + 1, true, $2, $3, NULL, NULL, NULL)) id
