"""A black-box benchmark of PostgreSQL queues that deliver signed webhooks."""
