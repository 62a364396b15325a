SELECT *, now() FROM outboxd.endpoints WHERE revision > $1
