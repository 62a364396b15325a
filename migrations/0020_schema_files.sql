-- Which text of each file in schema/ this database has. `migrate` applies a file again when its checksum differs.
CREATE TABLE outboxd.schema_files (
    name     text COLLATE "C" PRIMARY KEY,
    checksum bytea NOT NULL,
    -- The revision of schema/ as a whole. A program with a lower one leaves the text alone.
    revision bigint NOT NULL
);
