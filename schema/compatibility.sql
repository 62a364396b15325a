-- What keeps earlier releases working on this schema.

-- A program runs on a later schema than its own, unless its own version is below this one. A release that earlier
-- programs cannot work with raises this number. Its migration also raises settings.revision, which makes running
-- workers check the schema before they claim again.
CREATE OR REPLACE VIEW outboxd.compatibility AS SELECT 1::bigint AS oldest_version;
