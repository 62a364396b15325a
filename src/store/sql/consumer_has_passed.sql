SELECT outboxd.consumer_wait($1, $2, '0')
