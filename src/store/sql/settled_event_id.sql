SELECT outboxd.settled_event_id()
