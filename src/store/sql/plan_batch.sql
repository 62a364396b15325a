SELECT * FROM outboxd.plan_batch($1, $2, $3, $4)
