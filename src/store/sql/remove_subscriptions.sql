UPDATE outboxd.subscriptions SET removed_at = now() WHERE name = ANY ($1)
