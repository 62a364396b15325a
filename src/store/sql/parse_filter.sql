SELECT outboxd.parse_filter($1)::text
