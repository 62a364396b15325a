-- It publishes if the payload fits ($25) the schemas of the current revision ($26). So one round trip is enough, and
-- yet no payload passes on schemas that are out of date.
SELECT CASE WHEN $25 AND t.revision IS NOT DISTINCT FROM $26 THEN outboxd.publish(
           $1, $2, $3, $4::text::jsonb, tenant_id => $5, uid => $6::text, tier => $7, direction => $8, actor_type => $9,
           actor_id => $10, actor_name => $11, actor_metadata => $12::text::jsonb, source => $13, request_id => $14,
           idempotency_key => $15, correlation_id => $16, causation_id => $17, traceparent => $18,
           metadata => $19::text::jsonb, occurred_at => $20, expected_seq => $21, start_task => $22, start_flow => $23,
           event_version => $24) END AS event_id,
       t.revision,
       CASE WHEN t.revision IS DISTINCT FROM $26 THEN (
           SELECT json_object_agg(v.event_version, v.schema) FROM outboxd.event_schemas v
           WHERE v.event_type = $1 AND NOT v.is_retired) END AS schemas
FROM (SELECT) one
LEFT JOIN outboxd.event_types t ON t.event_type = $1
