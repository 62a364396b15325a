-- The update changes nothing. It is there to lock a row that exists, and to return it.
INSERT INTO outboxd.stored_responses AS r (digest, request) VALUES ($1, $2)
ON CONFLICT (digest) DO UPDATE SET digest = r.digest
RETURNING request, status, body, is_sealed
