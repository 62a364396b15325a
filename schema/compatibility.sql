-- What keeps earlier releases working on this schema.

-- A program runs on a later schema than its own, unless its own version is below this one. A release that earlier
-- programs cannot work with raises this number. Each claim checks it. The workers of schema 19 do so only when
-- settings.revision changes, so that release's migration must raise the revision too.
CREATE OR REPLACE VIEW outboxd.compatibility AS SELECT 1::bigint AS oldest_version;

-- A call of publish_many that is running during an upgrade goes on with its old text, but calls the new text of other
-- functions. The text of schema 19 calls this one, and takes expected_seq from the aggregate_seq of the result.
CREATE OR REPLACE FUNCTION outboxd.event_from_json(item jsonb, place text, is_own boolean) RETURNS outboxd.events
LANGUAGE plpgsql AS $$
DECLARE
    e outboxd.events := outboxd.parse_event(item, place, is_own);
BEGIN
    e.aggregate_seq := (item ->> 'expected_seq')::numeric;
    RETURN e;
END $$;
