SELECT * FROM outboxd.advance_keys($1, $2), outboxd.match_waits()
