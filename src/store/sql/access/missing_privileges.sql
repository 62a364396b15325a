-- The privileges of the access $1 that the current role lacks.
SELECT format('%s on %s', privilege, object)
FROM outboxd.privileges
WHERE access = $1 AND NOT CASE
    -- A function is looked up by its name alone, because a later schema may overload it.
    WHEN kind = 'FUNCTION' THEN EXISTS (SELECT FROM pg_catalog.pg_proc p WHERE p.pronamespace = 'outboxd'::regnamespace
                                        AND p.proname = object::name AND has_function_privilege(p.oid, privilege))
    WHEN kind = 'SEQUENCE' THEN has_sequence_privilege('outboxd.' || object, privilege)
    WHEN privilege LIKE '%(%' THEN has_any_column_privilege('outboxd.' || object, split_part(privilege, ' ', 1))
    ELSE has_table_privilege('outboxd.' || object, privilege)
END
ORDER BY object, privilege
