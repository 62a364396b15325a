SELECT * FROM outboxd.recover_leases($1)
