UPDATE outboxd.workers SET alive_until = now() + $2 * interval '1 second' WHERE name = $1
