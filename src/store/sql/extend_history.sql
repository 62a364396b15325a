SELECT outboxd.extend_history()
