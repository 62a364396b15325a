SELECT current_setting('server_version_num')::integer AS server_version,
       EXISTS (SELECT FROM pg_catalog.pg_namespace WHERE nspname = 'outboxd') AS has_schema,
       EXISTS (SELECT FROM pg_catalog.pg_tables WHERE schemaname = 'outboxd' AND tablename = 'migrations')
           AS has_migrations
