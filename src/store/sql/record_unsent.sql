SELECT outboxd.record_unsent($1, $2, $3, $4, $5)
