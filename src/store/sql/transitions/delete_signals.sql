-- A signal that has failed before leaves no failed attempts behind: take_failures deletes them.
DELETE FROM outboxd.dispatch_queue WHERE id = ANY ($1)
RETURNING CASE WHEN last_error IS NOT NULL THEN outboxd.take_failures(id) IS NULL END
