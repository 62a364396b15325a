-- The errors that outboxd raises, which docs/sql.md lists.

-- Raises one of the documented errors. The message starts with the code.
CREATE OR REPLACE FUNCTION outboxd.refuse(code text, message text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION USING MESSAGE = code || ': ' || message, ERRCODE = CASE code
        WHEN 'invalid_argument' THEN 'OB001'
        WHEN 'payload_too_large' THEN 'OB002'
        WHEN 'wrong_expected_seq' THEN 'OB003'
        WHEN 'uid_reuse' THEN 'OB004'
        WHEN 'append_only' THEN 'OB005'
        WHEN 'invalid_dispatch' THEN 'OB006'
        WHEN 'audit_event' THEN 'OB007'
        WHEN 'unsafe_read' THEN 'OB008'
        WHEN 'invalid_filter' THEN 'OB009'
        WHEN 'idempotency_key_reuse' THEN 'OB010'
        WHEN 'invalid_payload' THEN 'OB011'
        WHEN 'undeclared_event' THEN 'OB012'
        WHEN 'tenant_required' THEN 'OB013'
        WHEN 'forbidden_key' THEN 'OB014'
    END;
END $$;

-- The trigger function that keeps a table append-only.
CREATE OR REPLACE FUNCTION outboxd.refuse_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM outboxd.refuse('append_only', format(
        '%s is refused on outboxd.%s, which is append-only; publish a correcting event instead', TG_OP, TG_TABLE_NAME));
    RETURN NULL;
END $$;

-- A dispatch's error without the part that differs from one dispatch to the next. Dead letters are grouped by it.
CREATE OR REPLACE FUNCTION outboxd.cause_of(error text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN error LIKE 'HTTP ___%' THEN left(error, 8)
            WHEN error LIKE 'the lease of worker %' THEN 'the lease of its worker expired'
            ELSE left(coalesce(error, ''), 120) END;
