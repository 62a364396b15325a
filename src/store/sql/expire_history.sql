SELECT * FROM outboxd.expire_history($1)
