-- The partitions of the table $1 that have no index attached to the index $2 yet, and a name for the index of each.
-- The name ends with the partition's oid, so that it is unique and within PostgreSQL's 63 bytes.
SELECT quote_ident(part.relname) AS table_name, quote_ident(left($2, 52) || '_' || part.oid) AS index_name
FROM pg_catalog.pg_inherits of_table
JOIN pg_catalog.pg_class part ON part.oid = of_table.inhrelid
WHERE of_table.inhparent = ('outboxd.' || $1)::regclass
  AND NOT EXISTS (
      SELECT FROM pg_catalog.pg_inherits of_index
      JOIN pg_catalog.pg_index i ON i.indexrelid = of_index.inhrelid
      WHERE of_index.inhparent = ('outboxd.' || $2)::regclass AND i.indrelid = part.oid)
ORDER BY part.relname
