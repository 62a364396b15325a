SELECT current_user::text AS name,
       has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE') AS can_read,
       pg_has_role(c.relowner, 'USAGE') AS is_owner,
       NOT EXISTS (SELECT FROM pg_catalog.pg_proc p
                   WHERE p.pronamespace = n.oid AND p.proname IN ('claim', 'record_sent')
                     AND has_function_privilege(p.oid, 'EXECUTE')) AS never_delivers
FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
WHERE n.nspname = 'outboxd' AND c.relname = $1
