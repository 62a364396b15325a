SELECT current_setting('server_version_num')::integer,
       EXISTS (SELECT FROM pg_catalog.pg_namespace WHERE nspname = 'outboxd'),
       EXISTS (SELECT FROM pg_catalog.pg_tables WHERE schemaname = 'outboxd' AND tablename = 'migrations')
