SELECT id, name, map::text, retry::text, dedupe,
       CASE destination WHEN 'task:send_email' THEN target::text END AS mail
FROM outboxd.subscriptions
WHERE dedupe OR map IS NOT NULL OR retry IS NOT NULL OR destination = 'task:send_email'
