-- Declared event types, the rules of the `ledger` settings, and schedules.
--
-- Here and in the files on publishing, `place` starts each error message. It names the element of a batch, as in
-- 'events[3]: ', and is empty for a single event.

-- The path of the first key in the document that is one of `keys`, in any case, or NULL if there is none.
CREATE OR REPLACE FUNCTION outboxd.find_key(document jsonb, root text, keys text[]) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    printed text := lower(document::text);
BEGIN
    -- A search of the text is much cheaper than a walk, and rules out nearly every document.
    IF NOT EXISTS (SELECT FROM unnest(keys) key WHERE strpos(printed, lower(to_jsonb(key)::text) || ':') > 0) THEN
        RETURN NULL;
    END IF;
    RETURN (
        WITH RECURSIVE node (path, key, value) AS (
            SELECT root, NULL::text, document
            UNION ALL
            SELECT child.* FROM node n, LATERAL (
                SELECT n.path || '.' || f.key, f.key, f.value
                FROM jsonb_each(CASE jsonb_typeof(n.value) WHEN 'object' THEN n.value END) f
                UNION ALL
                SELECT format('%s[%s]', n.path, a.place - 1), NULL, a.value
                FROM jsonb_array_elements(CASE jsonb_typeof(n.value) WHEN 'array' THEN n.value END)
                     WITH ORDINALITY a (value, place)
            ) child
        )
        SELECT left(path, 500) FROM node WHERE lower(key) IN (SELECT lower(unnest(keys))) LIMIT 1);
END $$;

-- Refuses an event that breaks ledger.require_declared, ledger.require_tenant or ledger.forbidden_keys.
CREATE OR REPLACE FUNCTION outboxd.check_rules(e outboxd.events, is_declared boolean, place text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
    rules outboxd.settings := (SELECT s FROM outboxd.settings s WHERE s.only_row);
    path  text;
BEGIN
    IF rules.require_declared AND NOT is_declared THEN
        PERFORM outboxd.refuse('undeclared_event', format(
            '%sversion %s of %s is not declared, and ledger.require_declared is on',
            place, e.event_version, e.event_type));
    ELSIF rules.require_tenant AND e.tenant_id IS NULL THEN
        PERFORM outboxd.refuse('tenant_required', place || 'tenant_id is missing, and ledger.require_tenant is on');
    ELSIF rules.forbidden_keys <> '{}' THEN
        path := coalesce(outboxd.find_key(e.payload, 'payload', rules.forbidden_keys),
                         outboxd.find_key(e.metadata, 'metadata', rules.forbidden_keys),
                         outboxd.find_key(e.actor_metadata, 'actor_metadata', rules.forbidden_keys));
        IF path IS NOT NULL THEN
            PERFORM outboxd.refuse('forbidden_key', format('%s%s is refused by ledger.forbidden_keys', place, path));
        END IF;
    END IF;
END $$;

-- Refuses an event that does not fit its declared type, and returns its version. If the publisher asked for no
-- version, that is the newest one that fits. The result is NULL for a version older than the first that was declared.
CREATE OR REPLACE FUNCTION outboxd.check_declared(e outboxd.events, asked integer, aggregate_type text, place text)
RETURNS integer
LANGUAGE plpgsql AS $$
DECLARE
    version record;
    missing text;
BEGIN
    IF e.aggregate_type <> aggregate_type THEN
        PERFORM outboxd.refuse('invalid_argument',
            format('%saggregate_type must be %s, as %s is declared', place, aggregate_type, e.event_type));
    ELSIF asked IS NOT NULL
          AND asked < (SELECT t.min_version FROM outboxd.event_types t WHERE t.event_type = e.event_type) THEN
        PERFORM outboxd.refuse('undeclared_event',
            format('%sversion %s of %s is below its min_version', place, asked, e.event_type));
    END IF;

    -- Prefer a version whose required fields are there, then one whose fields have the right types, then the newest.
    SELECT v.event_version, v.required INTO version FROM outboxd.event_schemas v
    WHERE v.event_type = e.event_type AND NOT v.is_retired AND (asked IS NULL OR v.event_version = asked)
    ORDER BY e.payload ?& v.required DESC,
             e.payload ?& v.required AND NOT EXISTS (
                 SELECT FROM jsonb_each(v.field_types) f WHERE NOT f.value ? jsonb_typeof(e.payload -> f.key)) DESC,
             v.event_version DESC
    LIMIT 1;

    IF NOT FOUND
       AND asked > (SELECT max(v.event_version) FROM outboxd.event_schemas v WHERE v.event_type = e.event_type) THEN
        PERFORM outboxd.refuse('undeclared_event',
            format('%sversion %s of %s is newer than any that is declared; apply it first',
                   place, asked, e.event_type));
    ELSIF NOT e.payload ?& version.required THEN
        SELECT string_agg('payload.' || field, ', ') INTO missing
        FROM unnest(version.required) field WHERE NOT e.payload ? field;
        PERFORM outboxd.refuse('invalid_payload', format(
            '%s%s: required, and missing (%s, version %s)', place, missing, e.event_type, version.event_version));
    END IF;
    RETURN version.event_version;
END $$;

-- Publishes a schedule's events for the slots after known_slot, up to new_slot, and returns whether it did. It does
-- nothing if the schedule has moved on or changed, or if another worker has it locked.
--
-- An application may have the schedule's aggregate locked. The short lock_timeout keeps a worker from waiting for it.
CREATE OR REPLACE FUNCTION outboxd.emit_slots(
    of_type text, known_definition text, known_slot timestamptz, new_slot timestamptz, events text)
RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '50ms' AS $$
BEGIN
    PERFORM FROM outboxd.schedules s
    WHERE s.event_type = of_type AND s.definition = known_definition AND s.last_slot IS NOT DISTINCT FROM known_slot
    FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    PERFORM outboxd.publish_own(events::jsonb);
    UPDATE outboxd.schedules s SET last_slot = new_slot WHERE s.event_type = of_type;
    RETURN true;
END $$;
