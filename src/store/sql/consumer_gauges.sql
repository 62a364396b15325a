SELECT * FROM outboxd.consumer_lags()
