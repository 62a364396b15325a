SELECT * FROM outboxd.advance_replay($1)
