-- Once a table is in a publication, as all are with FOR ALL TABLES, PostgreSQL refuses to update it or delete from it
-- unless it has a replica identity. These have no primary key to serve as one. FULL costs nothing unless wal_level is
-- logical.
ALTER TABLE outboxd.key_changes REPLICA IDENTITY FULL;
ALTER TABLE outboxd.dispatch_history REPLICA IDENTITY FULL;

DO $$
DECLARE
    part regclass;
BEGIN
    FOR part IN SELECT inhrelid FROM pg_catalog.pg_inherits WHERE inhparent = 'outboxd.dispatch_history'::regclass LOOP
        EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', part);
    END LOOP;
END $$;
