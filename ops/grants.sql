-- Roles with the least privilege for each job. Run it as an administrator, after `outboxd migrate`:
--   psql "$ADMIN_URL" -v ON_ERROR_STOP=1 -f ops/grants.sql
-- They cannot log in. Make your own roles members of them:
--   CREATE ROLE shop LOGIN PASSWORD '...' IN ROLE outboxd_publisher;
-- `outboxd migrate` keeps their rights up to date. SELECT * FROM outboxd.privileges lists those rights.
DO $$
DECLARE
    access text;
BEGIN
    FOREACH access IN ARRAY ARRAY['publisher', 'reader', 'consumer', 'worker', 'scaler'] LOOP
        IF to_regrole('outboxd_' || access) IS NULL THEN
            EXECUTE format('CREATE ROLE %I', 'outboxd_' || access);
        END IF;
        PERFORM outboxd.grant_access('outboxd_' || access, access);
    END LOOP;
END $$;

-- Optional: lets metrics and `outboxd doctor` see the age of every role's transactions, and with it their queries.
-- GRANT pg_read_all_stats TO outboxd_worker;
