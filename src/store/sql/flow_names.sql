SELECT flow FROM outboxd.flows ORDER BY flow
