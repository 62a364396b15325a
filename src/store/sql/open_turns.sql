SELECT * FROM outboxd.open_turns($1, $2, $3)
