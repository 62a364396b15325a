SELECT * FROM outboxd.advance_keys($1, $2)
