WITH shares AS (
    DELETE FROM outboxd.destination_shares
    WHERE ctid IN (
        SELECT ctid FROM outboxd.destination_shares WHERE worker = $1 OR expires_at < now() FOR UPDATE SKIP LOCKED)
)
DELETE FROM outboxd.workers WHERE name = $1
