SELECT outboxd.consumer_reset($1, $2)
