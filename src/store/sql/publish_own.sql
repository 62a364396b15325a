SELECT * FROM outboxd.publish_own($1)
