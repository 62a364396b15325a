-- A program runs on a later schema than its own, unless its own is older than this. A migration that earlier programs
-- cannot work with raises it, and the revision too, so that those still running look before they claim again.
CREATE OR REPLACE VIEW outboxd.compatibility AS SELECT 1::bigint AS oldest_version;
