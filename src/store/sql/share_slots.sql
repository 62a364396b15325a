SELECT * FROM outboxd.share_slots($1, $2, $3, $4, $5, $6, $7, $8)
