SELECT renewed_id AS id, renewed_token AS token FROM outboxd.renew_leases($1, $2, $3)
