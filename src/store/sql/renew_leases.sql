SELECT outboxd.renew_leases($1, $2, $3)
