SELECT outboxd.revise_definitions()
