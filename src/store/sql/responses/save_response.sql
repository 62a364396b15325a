-- The row exists already. This is an upsert because an upsert finds it by its key, whatever the statistics say.
INSERT INTO outboxd.stored_responses (digest, request) VALUES ($1, '')
ON CONFLICT (digest) DO UPDATE SET status = $2, body = $3, is_sealed = $4
