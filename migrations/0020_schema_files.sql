-- Which text of each file in schema/ this database has. `migrate` applies a file again when its checksum differs.
CREATE TABLE outboxd.schema_files (
    name     text COLLATE "C" PRIMARY KEY,
    checksum bytea NOT NULL,
    -- The revision of schema/ as a whole. A program with a lower one leaves the text alone.
    revision bigint NOT NULL
);

-- The earlier migrations have made exactly the triggers and views that these two files first held. Applying the files
-- would change nothing, but would need strong locks on tables that a busy application always has in use.
INSERT INTO outboxd.schema_files (name, checksum, revision) VALUES
    ('triggers', decode('6061671b03bbf0b2c4dc9f8c7bacbee2f442634bdfa25f7cc7560ed005a337ec', 'hex'), 0),
    ('views', decode('ad45c479f71b5f2a5219d350a71a7e765d442c27d409c455121ced1c3a1039c4', 'hex'), 0);
