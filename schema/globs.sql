-- Globs over event types, such as order.*. In a glob, * matches any characters and everything else is literal.

CREATE OR REPLACE FUNCTION outboxd.glob_to_like(glob text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN replace(replace(replace(replace(glob, E'\\', E'\\\\'), '%', E'\\%'), '_', E'\\_'), '*', '%');

CREATE OR REPLACE FUNCTION outboxd.globs_to_like(globs text[]) RETURNS text[]
LANGUAGE sql IMMUTABLE STRICT
RETURN ARRAY(SELECT outboxd.glob_to_like(glob) FROM unnest(globs) glob);

-- The leading segments of an event type. For a.b.c they are 'a.' and 'a.b.'.
CREATE OR REPLACE FUNCTION outboxd.prefixes_of(event_type text) RETURNS text[]
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    segments text[] := string_to_array(event_type, '.');
    prefixes text[];
BEGIN
    FOR n IN 1..cardinality(segments) - 1 LOOP
        prefixes[n] := array_to_string(segments[:n], '.') || '.';
    END LOOP;
    RETURN prefixes;
END $$;
