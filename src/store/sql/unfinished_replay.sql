SELECT r.* FROM outboxd.replays r JOIN outboxd.subscriptions s ON s.id = r.subscription_id WHERE s.name = $1
