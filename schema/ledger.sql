-- An event's identity, and the checks against the ledger that publish and publish_many share.

-- The CHECK of the table `events`: only a domain event has a direction and a pool. It is a function because PostgreSQL
-- parses the expression of a CHECK again for every statement.
CREATE OR REPLACE FUNCTION outboxd.fits_tier(tier text, direction text, pool text) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN CASE tier
        WHEN 'domain' THEN (pool = 'events_' || direction) IS TRUE
        WHEN 'audit' THEN direction IS NULL AND pool IS NULL
        ELSE false
    END;
END $$;

-- A version 7 UUID for a time in microseconds: the milliseconds, twelve bits of their fraction, then random bits.
CREATE OR REPLACE FUNCTION outboxd.new_uid(micros bigint) RETURNS uuid
LANGUAGE sql
RETURN encode(int8send(((micros / 1000) << 16) | 28672 | (micros % 1000 * 4096 / 1000))
              || substr(uuid_send(gen_random_uuid()), 9), 'hex')::uuid;

-- Reads a UUID, or a ULID (26 characters of Crockford's base 32), as a uuid.
CREATE OR REPLACE FUNCTION outboxd.parse_uid(uid text, place text) RETURNS uuid
LANGUAGE plpgsql STRICT AS $$
DECLARE
    bits varbit := '';
BEGIN
    IF uid ~* '^[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}$' THEN
        RETURN uid::uuid;
    ELSIF uid COLLATE "C" !~* '^[0-7][0-9a-hjkmnp-tv-z]{25}$' THEN
        PERFORM outboxd.refuse('invalid_argument', place || 'uid must be a UUID or a ULID');
    END IF;
    FOR i IN 1..26 LOOP
        bits := bits || (strpos('0123456789ABCDEFGHJKMNPQRSTVWXYZ', upper(substr(uid, i, 1) COLLATE "C")) - 1)::bit(5);
    END LOOP;
    RETURN encode(int8send(substring(bits FROM 3 FOR 64)::bit(64)::bigint)
                  || int8send(substring(bits FROM 67)::bit(64)::bigint), 'hex')::uuid;
END $$;

-- What an idempotency key is stored under. A key counts within its tenant, actor and event type.
CREATE OR REPLACE FUNCTION outboxd.idempotency_digest(e outboxd.events) RETURNS bytea
LANGUAGE sql STABLE
RETURN sha256(outboxd.bytes_of(
    jsonb_build_array(e.tenant_id, e.actor_type, e.actor_id, e.event_type, e.idempotency_key)::text));

-- The id of the event that already has this uid, or NULL if there is none. If that event has other content, this
-- raises an error.
--
-- A repeated idempotency key ends up here too: the caller has given the event the uid of the first one with that key.
CREATE OR REPLACE FUNCTION outboxd.repeated_event(e outboxd.events, place text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    first   outboxd.events;
    differs text;
    -- The version and direction of a declared type come from its declaration, which may have changed since the first
    -- event. So they are not compared.
    is_declared boolean := EXISTS (SELECT FROM outboxd.event_types t WHERE t.event_type = e.event_type);
BEGIN
    SELECT * INTO first FROM outboxd.events x WHERE x.uid = e.uid;
    differs := CASE
        WHEN NOT FOUND THEN NULL
        WHEN first.event_type <> e.event_type THEN 'event_type'
        WHEN first.event_version <> e.event_version AND NOT is_declared THEN 'event_version'
        WHEN first.aggregate_type <> e.aggregate_type THEN 'aggregate_type'
        WHEN first.aggregate_id <> e.aggregate_id THEN 'aggregate_id'
        WHEN first.tenant_id IS DISTINCT FROM e.tenant_id THEN 'tenant_id'
        WHEN first.direction IS DISTINCT FROM e.direction AND NOT is_declared THEN 'tier or direction'
        WHEN first.payload <> e.payload THEN 'payload'
        WHEN first.metadata <> e.metadata THEN 'metadata'
    END;
    IF differs IS NOT NULL AND first.idempotency_key = e.idempotency_key
       AND outboxd.idempotency_digest(first) = outboxd.idempotency_digest(e) THEN
        PERFORM outboxd.refuse('idempotency_key_reuse',
            format('%sthis idempotency_key was used for event %s, with another %s', place, first.event_id, differs));
    ELSIF differs IS NOT NULL THEN
        PERFORM outboxd.refuse('uid_reuse', format('%suid %s was published with another %s', place, e.uid, differs));
    END IF;
    RETURN first.event_id;
END $$;

-- An aggregate's last aggregate_seq, or no row if it has no event.
CREATE OR REPLACE FUNCTION outboxd.last_seq(aggregate_type text, aggregate_id text) RETURNS TABLE (seq bigint)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT e.aggregate_seq FROM outboxd.events e
    WHERE e.aggregate_type = last_seq.aggregate_type AND e.aggregate_id = last_seq.aggregate_id
    ORDER BY e.aggregate_seq DESC LIMIT 1;
END;

CREATE OR REPLACE FUNCTION outboxd.refuse_seq(expected bigint, actual bigint, place text) RETURNS void
LANGUAGE sql
RETURN outboxd.refuse('wrong_expected_seq',
    format('%sexpected_seq is %s, but the last aggregate_seq of this aggregate is %s', place, expected, actual));

CREATE OR REPLACE FUNCTION outboxd.refuse_negative_seq(place text) RETURNS void
LANGUAGE sql
RETURN outboxd.refuse('invalid_argument', place || 'expected_seq must be 0 or more');

-- Raises the error for an insert that conflicts with a row that no publisher can have written.
CREATE OR REPLACE FUNCTION outboxd.fail_conflict() RETURNS bigint
LANGUAGE plpgsql AS $$
BEGIN
    RAISE unique_violation USING MESSAGE = 'the next event_id or aggregate_seq is already taken',
        HINT = 'Was outboxd.events restored without outboxd.aggregates and the sequence outboxd.event_ids?';
END $$;
