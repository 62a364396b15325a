SELECT * FROM outboxd.plan_replay($1, $2, $3, $4, $5, $6, $7)
