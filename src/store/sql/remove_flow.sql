UPDATE outboxd.flows SET removed_at = now() WHERE flow = $1
