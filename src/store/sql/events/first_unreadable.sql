-- The first event of a batch that has text which cannot be converted to UTF-8. The arguments are those of read_batch.
SELECT min(event_id) FROM outboxd.events e
WHERE NOT outboxd.is_utf8() AND event_id > $1 AND event_id <= $2
  AND ($3::text[] IS NULL OR event_type LIKE ANY (outboxd.globs_to_like($3)))
  AND ($4::text IS NULL OR tenant_id = $4)
  AND NOT outboxd.converts(e::text)
