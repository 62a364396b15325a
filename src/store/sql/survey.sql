SELECT * FROM outboxd.survey($1, $2, $3, $4)
