-- The definition of version $2 of the flow $1, or of its current version if $2 is NULL.
SELECT definition FROM outboxd.flow_versions
WHERE flow = $1 AND version = coalesce($2, (SELECT version FROM outboxd.flows WHERE flow = $1 AND removed_at IS NULL))
