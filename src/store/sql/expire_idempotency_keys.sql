SELECT outboxd.expire_idempotency_keys()
