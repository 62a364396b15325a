-- A page ends at $3 events, or with the one that reaches 8 MiB. One more is looked for, to tell whether there is one.
SELECT e.*, page.found
FROM (SELECT event_id, count(*) OVER () AS found, row_number() OVER so_far AS place, sum(size_bytes) OVER so_far - size_bytes AS bytes
      FROM outboxd.events
      WHERE event_id = ANY ((SELECT outboxd.find_event_ids($1, $2, $3 + 1, $4, $5, $6, $7, $8, NULL, $9, $10, $11))::bigint[])
      WINDOW so_far AS (ORDER BY CASE WHEN $4 THEN -event_id ELSE event_id END)) page,
     LATERAL (SELECT * FROM outboxd.events x WHERE x.event_id = page.event_id OFFSET 0) e
WHERE page.place <= $3 AND page.bytes < 8388608
ORDER BY page.place
