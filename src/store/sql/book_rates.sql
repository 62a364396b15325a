SELECT * FROM outboxd.book_rates($1, $2, $3, $4)
