DELETE FROM outboxd.workers WHERE name = $1
