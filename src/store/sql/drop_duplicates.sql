SELECT outboxd.drop_duplicates($1, $2)
