-- Text that outboxd cannot read.
--
-- outboxd's connections use UTF-8. A database in SQL_ASCII can hold any bytes, and some other encodings have characters
-- that Unicode lacks. PostgreSQL fails a whole statement if it cannot convert one value of the result, so such a value
-- must never be in a result. In a UTF8 database, the planner removes every call of the SQL functions here.

-- A database's encoding never changes, so this is IMMUTABLE.
CREATE OR REPLACE FUNCTION outboxd.is_utf8() RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    RETURN pg_catalog.getdatabaseencoding() = 'UTF8';
END $$;

CREATE OR REPLACE FUNCTION outboxd.converts(value text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
    PERFORM convert_to(value, 'UTF8');
    RETURN true;
EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
    RETURN false;
END $$;

-- For showing: a value that cannot be converted has a question mark for all that is not ASCII.
CREATE OR REPLACE FUNCTION outboxd.readable(value text) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN outboxd.is_utf8() OR outboxd.converts(value) THEN value
            ELSE regexp_replace(value, E'[^\\x01-\\x7f]', '?', 'g') END;

CREATE OR REPLACE FUNCTION outboxd.readable_json(value jsonb) RETURNS jsonb
LANGUAGE sql STABLE
RETURN CASE WHEN outboxd.is_utf8() THEN value ELSE outboxd.readable(value::text)::jsonb END;

-- For a name that a worker will send back. One that cannot be converted becomes chr(2) and its bytes in hex.
CREATE OR REPLACE FUNCTION outboxd.escape_name(name text) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN outboxd.is_utf8() OR outboxd.converts(name) AND NOT starts_with(name, chr(2)) THEN name
            ELSE chr(2) || encode(convert_to(name, getdatabaseencoding()), 'hex') END;

CREATE OR REPLACE FUNCTION outboxd.unescape_name(name text) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN outboxd.is_utf8() OR NOT starts_with(name, chr(2)) THEN name
            ELSE convert_from(decode(substr(name, 2), 'hex'), getdatabaseencoding()) END;

-- For a digest: the text in UTF-8, or its own bytes if it cannot be converted.
CREATE OR REPLACE FUNCTION outboxd.bytes_of(value text) RETURNS bytea
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN convert_to(
        value, CASE WHEN outboxd.is_utf8() OR outboxd.converts(value) THEN 'UTF8' ELSE getdatabaseencoding() END);
END $$;
