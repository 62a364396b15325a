-- Grants each role in `grantees` all that its kind of access is made of now. A role that no longer has USAGE on the
-- schema is forgotten instead: it may have been dropped, and an unrelated role may have taken its name.
WITH holders AS (
    SELECT pg_catalog.pg_get_userbyid(a.grantee)::text AS role_name
    FROM pg_catalog.pg_namespace n, pg_catalog.aclexplode(n.nspacl) a
    WHERE n.nspname = 'outboxd' AND a.privilege_type = 'USAGE'
), forgotten AS (
    DELETE FROM outboxd.grantees WHERE role_name NOT IN (SELECT role_name FROM holders)
)
SELECT outboxd.grant_access(role_name, access) FROM outboxd.grantees WHERE role_name IN (SELECT role_name FROM holders)
