SELECT unnest($1::text[]) EXCEPT SELECT name FROM outboxd.event_subscriptions ORDER BY 1
