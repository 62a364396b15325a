SELECT id, name, map::text, retry::text FROM outboxd.subscriptions WHERE map IS NOT NULL OR retry IS NOT NULL
