SELECT id, name, map::text, retry::text, CASE destination WHEN 'task:send_email' THEN target::text END AS mail, dedupe
FROM outboxd.subscriptions
WHERE dedupe OR map IS NOT NULL OR retry IS NOT NULL OR destination = 'task:send_email'
