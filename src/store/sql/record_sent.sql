SELECT outboxd.record_sent($1, $2, $3)
