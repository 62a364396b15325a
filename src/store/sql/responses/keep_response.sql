-- As an upsert it goes by the key, whatever the statistics say.
INSERT INTO outboxd.stored_responses (digest, request) VALUES ($1, '')
ON CONFLICT (digest) DO UPDATE SET status = $2, body = $3, is_sealed = $4
