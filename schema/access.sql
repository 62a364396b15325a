-- Who may do what. No kind of access can change `events`: only publishing writes there, with the rights of the
-- schema's owner. `migrate` closes each new function to PUBLIC, and grants what is listed here to the roles in
-- `grantees`.

-- The rights that make up each kind of access. The first column lists the kinds that have a right. A worker has every
-- right, because it also publishes and runs the commands, so '{}' means that only a worker has it.
CREATE OR REPLACE VIEW outboxd.privileges (access, privilege, kind, object) AS
SELECT access, privilege, kind, object
FROM (VALUES
    ('{publisher,reader,consumer}', '{SELECT}', 'TABLE', '{
        migrations, schema_files, compatibility, event_types, event_schemas}'),
    ('{publisher,reader,consumer}', '{EXECUTE}', 'FUNCTION', '{consumer_wait}'),
    ('{reader,consumer}', '{EXECUTE}', 'FUNCTION', '{
        read_events, settled_event_id, plan_batch, glob_to_like, globs_to_like, open_publishers, consumer_lags}'),
    ('{reader,consumer}', '{EXECUTE}', 'FUNCTION', '{is_utf8, converts, readable, readable_json}'),
    ('{reader,consumer}', '{SELECT}', 'TABLE', '{events, readable_events, event_drain_state}'),
    ('{consumer}', '{EXECUTE}', 'FUNCTION', '{
        consumer_read, consumer_advance, consumer_fail, consumer_reset, consumer_remove, checkpoint_consumer}'),
    ('{publisher}', '{EXECUTE}', 'FUNCTION', '{publish, publish_many}'),
    ('{publisher}', '{INSERT, SELECT (id)}', 'TABLE', '{outbox_dispatches}'),
    ('{scaler,reader}', '{EXECUTE}', 'FUNCTION', '{due_backlog}'),
    ('{reader}', '{EXECUTE}', 'FUNCTION', '{
        parse_filter, refuse, find_event_ids, plan_replay, count_replay, cause_of}'),
    ('{reader}', '{EXECUTE}', 'FUNCTION', '{
        count_due, due_by_time, suspended_among, queued_pools, replay_lane,
        is_queue_small, sample_queue, count_unqueued, estimate_pools, count_waiting, count_backlogs, list_backlogs,
        queued_destinations, defined_destinations, destinations_with_rows, notable_destinations, list_stalls}'),
    ('{reader}', '{EXECUTE}', 'FUNCTION', '{escape_name, unescape_name}'),
    ('{reader}', '{SELECT}', 'TABLE', '{
        outbox_dispatches, event_subscriptions, dispatch_attempts, dispatch_queue, dispatch_history, subscriptions,
        settings, destinations, paused_pools, workers, destination_shares, rate_bookings, open_transactions,
        privileges, schedules, replays, flows, flow_versions, flow_runs, flow_run_events, run_summary, endpoints,
        pool_activity}'),
    ('{}', '{EXECUTE}', 'FUNCTION', '{
        survey, claim, next_suspect, record_sent, record_unsent, record_reports, renew_leases, recover_leases,
        take_failures, announce, advance_keys, share_slots, book_rates, extend_history, expire_history,
        pool_gauges, publish_own, emit_slots, expire_idempotency_keys, drop_duplicates, hold_consumer, advance_replay,
        queue_step, wake_run, open_turns, withdraw_step, begin_wait, first_awaited, match_waits,
        revise_definitions, put_subscription, find_arrivals, read_arrivals, read_timers, read_lanes, rule_digest,
        read_rules, read_endpoints, claim_lanes, newest_untried, recover_leases_within, find_overdue, find_headless,
        inspect_waiting}'),
    ('{}', '{USAGE}', 'SEQUENCE', '{order_positions}'),
    ('{}', '{SELECT}', 'SEQUENCE', '{event_ids}'),
    ('{}', '{UPDATE, DELETE}', 'TABLE', '{dispatch_queue, event_drain_state}'),
    ('{}', '{INSERT}', 'TABLE', '{dispatch_history, flow_run_events}'),
    ('{}', '{SELECT}', 'TABLE', '{flow_waits, awaited_events, resumes}'),
    ('{}', '{UPDATE (pool)}', 'TABLE', '{flow_runs}'),
    ('{}', '{INSERT, UPDATE}', 'TABLE', '{endpoints, rate_bookings}'),
    ('{}', '{INSERT, UPDATE, DELETE}', 'TABLE', '{workers, destination_shares, replays, run_summary, destinations}'),
    ('{}', '{INSERT, DELETE}', 'TABLE', '{paused_pools, pool_activity}'),
    ('{}', '{SELECT, INSERT, UPDATE, DELETE}', 'TABLE', '{task_pools, dedupe_keys, stored_responses}'),
    ('{}', '{SELECT, INSERT, DELETE}', 'TABLE', '{dispatch_failures, key_changes}')
) p (accesses, privileges, kind, objects),
unnest(accesses::text[] || '{worker}') access, unnest(privileges::text[]) privilege, unnest(objects::text[]) object;

-- Gives a role one kind of access, and remembers that in `grantees`.
CREATE OR REPLACE FUNCTION outboxd.grant_access(role_name text, access text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
    p      outboxd.privileges;
    target text;
BEGIN
    IF NOT EXISTS (SELECT FROM outboxd.privileges x WHERE x.access = access) THEN
        PERFORM outboxd.refuse('invalid_argument', 'access must be publisher, reader, consumer, worker or scaler');
    ELSIF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = role_name) THEN
        PERFORM outboxd.refuse('invalid_argument',
            format('there is no role %s; create it first', quote_nullable(role_name)));
    END IF;
    EXECUTE format('GRANT USAGE ON SCHEMA outboxd TO %I', role_name);
    FOR p IN SELECT * FROM outboxd.privileges x WHERE x.access = access LOOP
        -- The name of a function stands for all that have it.
        target := coalesce(
            (SELECT string_agg(f.oid::regprocedure::text, ', ') FROM pg_proc f
             WHERE p.kind = 'FUNCTION' AND f.pronamespace = 'outboxd'::regnamespace AND f.proname = p.object),
            format('outboxd.%I', p.object));
        EXECUTE format('GRANT %s ON %s %s TO %I', p.privilege, p.kind, target, role_name);
    END LOOP;
    INSERT INTO outboxd.grantees VALUES (role_name, access) ON CONFLICT DO NOTHING;
END $$;

-- Takes away every right that the role has in the schema.
CREATE OR REPLACE FUNCTION outboxd.revoke_access(role_name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
    IF role_name = (SELECT pg_get_userbyid(nspowner) FROM pg_namespace WHERE nspname = 'outboxd') THEN
        PERFORM outboxd.refuse('invalid_argument', 'that role owns the schema');
    END IF;
    DELETE FROM outboxd.grantees g WHERE g.role_name = role_name;
    IF EXISTS (SELECT FROM pg_roles WHERE rolname = role_name) THEN
        EXECUTE format('REVOKE ALL ON ALL TABLES IN SCHEMA outboxd FROM %1$I;
                        REVOKE ALL ON ALL SEQUENCES IN SCHEMA outboxd FROM %1$I;
                        REVOKE ALL ON ALL FUNCTIONS IN SCHEMA outboxd FROM %1$I;
                        REVOKE ALL ON SCHEMA outboxd FROM %1$I', role_name);
    ELSIF NOT FOUND THEN
        PERFORM outboxd.refuse('invalid_argument', format('there is no role %s', quote_nullable(role_name)));
    END IF;
END $$;

-- Every program reads this table to see whether `migrate` has run, also under a role whose rights were given by hand.
-- It holds only checksums, and a role still needs USAGE on the schema to reach it.
GRANT SELECT ON outboxd.schema_files TO PUBLIC;
