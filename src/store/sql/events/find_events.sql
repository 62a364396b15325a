-- A page ends after $3 events, or with the event that brings it to 8 MiB. The search asks for one event more than $3,
-- so that `found` tells whether there is a next page.
SELECT e.*, page.found
FROM (
    SELECT event_id,
           count(*) OVER () AS found,
           row_number() OVER so_far AS place,
           sum(size_bytes) OVER so_far - size_bytes AS bytes_before
    FROM outboxd.events
    WHERE event_id = ANY (
        (SELECT outboxd.find_event_ids($1, $2, $3 + 1, $4, $5, $6, $7, $8, NULL, $9, $10, $11))::bigint[])
    WINDOW so_far AS (ORDER BY CASE WHEN $4 THEN -event_id ELSE event_id END)
) page, LATERAL (SELECT * FROM outboxd.readable_events x WHERE x.event_id = page.event_id OFFSET 0) e
WHERE page.place <= $3 AND page.bytes_before < 8388608
ORDER BY page.place
