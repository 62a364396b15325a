SELECT outboxd.consumer_remove($1)
