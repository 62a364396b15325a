DELETE FROM outboxd.paused_pools WHERE pool = $1
