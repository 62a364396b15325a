SELECT definition FROM outboxd.flow_versions
WHERE flow = $1 AND version = coalesce($2, (SELECT version FROM outboxd.flows WHERE flow = $1 AND removed_at IS NULL))
