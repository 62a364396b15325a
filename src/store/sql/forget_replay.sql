DELETE FROM outboxd.replays r USING outboxd.subscriptions s WHERE s.id = r.subscription_id AND s.name = $1
