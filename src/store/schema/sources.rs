//! The files of `migrations/` and `schema/`, which are compiled in.

/// One file of SQL.
#[derive(Clone, Copy)]
pub(super) struct File {
    /// Without its folder and extension.
    pub(super) name: &'static str,
    pub(super) text: &'static str,
}

/// All that `migrate` applies.
#[derive(Clone, Copy)]
pub(super) struct Sources<'a> {
    /// A migration's version is its position in this list, counted from 1.
    pub(super) migrations: &'a [File],
    /// The files of `schema/`, in the order in which they are applied.
    pub(super) code: &'a [File],
    /// Rises with every change to `code`. It tells which of two programs has the newer text.
    pub(super) revision: i64,
}

macro_rules! files {
    ($folder:literal: $($name:literal),* $(,)?) => {
        &[$(File {
            name: $name,
            text: include_str!(concat!("../../../", $folder, "/", $name, ".sql")),
        }),*]
    };
}

const MIGRATIONS: &[File] = files!["migrations":
    "0001_ledger",
    "0002_reading",
    "0003_definitions",
    "0004_event_types",
    "0005_dispatches",
    "0006_publish",
    "0007_publish_many",
    "0008_workers",
    "0009_order",
    "0010_limits",
    "0011_retention",
    "0012_gauges",
    "0013_dedupe",
    "0014_consumers",
    "0015_replay",
    "0016_flows",
    "0017_waits",
    "0018_api",
    "0019_access",
    "0020_schema_files",
    "0021_arrivals",
    "0022_arrivals_index",
    "0023_timers_index",
    "0024_stopped_destinations_index",
    "0025_subscribed_destinations_index",
    "0026_configured_subscriptions_index",
    "0027_worker_reports",
    "0028_replica_identity",
    "0029_configurations",
];

/// A function in the SQL language must come after all that it uses. The triggers and the views come
/// last, because replacing them takes locks that are held until the commit.
const CODE: &[File] = files!["schema":
    "errors",
    "encodings",
    "globs",
    "notifications",
    "cursors",
    "reading",
    "subscriptions",
    "routing",
    "event_types",
    "ledger",
    "publish",
    "publish_many",
    "arrivals",
    "resumes",
    "definitions",
    "claims",
    "released_claims",
    "outcomes",
    "leases",
    "dedupe",
    "order",
    "limits",
    "retention",
    "replay",
    "due",
    "stalls",
    "gauges",
    "backlogs",
    "destinations",
    "consumer_workers",
    "consumers",
    "flows",
    "waits",
    "compatibility",
    "access",
    "triggers",
    "views",
];

/// Each revision of `schema/` has a line here: its number, and a checksum of all the files.
const REVISIONS: &str = include_str!("../../../schema/revisions.txt");

/// The version of the schema that this program is written for.
pub(crate) const VERSION: i64 = MIGRATIONS.len() as i64;

impl Sources<'static> {
    pub(super) fn built_in() -> Self {
        Self {
            migrations: MIGRATIONS,
            code: CODE,
            revision: revision_lines().count() as i64,
        }
    }
}

impl Sources<'_> {
    pub(super) fn version(&self) -> i64 {
        self.migrations.len() as i64
    }
}

fn revision_lines() -> impl Iterator<Item = &'static str> {
    REVISIONS
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::super::indexes::Index;
    use super::*;

    /// These were written before the schema's code had a folder of its own.
    const MIGRATIONS_WITH_CODE: usize = 19;

    fn sql_files_in(folder: &str) -> Vec<String> {
        let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
        let mut names = Vec::new();
        for entry in std::fs::read_dir(folder).unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            names.extend(name.strip_suffix(".sql").map(str::to_owned));
        }
        names.sort();
        names
    }

    /// Each statement in lower case, without comments, and with single spaces.
    fn statements(text: &str) -> Vec<String> {
        let lines = text.lines().map(|line| line.split("--").next().unwrap());
        let words: Vec<&str> = lines.flat_map(str::split_whitespace).collect();
        let text = words.join(" ").to_lowercase();
        text.split(';').map(|part| part.trim().to_owned()).collect()
    }

    /// What a new migration does that it must not.
    fn fault_of(migration: &str) -> Option<&'static str> {
        if Index::parse(migration).is_some() {
            return None;
        }
        let statements = statements(migration);
        for statement in &statements {
            let statement = statement
                .replace(" or replace ", " ")
                .replace("create constraint ", "create ")
                .replace("create unique ", "create ");
            let words: Vec<&str> = statement.split([' ', '(']).collect();
            match words.as_slice() {
                ["create", "function" | "procedure" | "view" | "trigger", ..]
                | ["grant" | "revoke", ..] => return Some("that belongs in schema/"),
                ["create", "index", rest @ ..] => {
                    let table = rest.iter().skip_while(|word| **word != "on").nth(1);
                    let creation = format!(" table {} (", table.unwrap());
                    let is_new = statements
                        .iter()
                        .any(|other| other.starts_with("create") && other.contains(&creation));
                    if !is_new {
                        return Some("an index on an existing table needs a migration of its own");
                    }
                }
                _ => {}
            }
        }
        None
    }

    #[test]
    fn every_file_in_the_two_folders_is_compiled_in() {
        let migrations: Vec<&str> = MIGRATIONS.iter().map(|file| file.name).collect();
        assert_eq!(sql_files_in("migrations"), migrations);

        let mut code: Vec<&str> = CODE.iter().map(|file| file.name).collect();
        code.sort_unstable();
        assert_eq!(sql_files_in("schema"), code);
    }

    #[test]
    fn each_change_to_the_schemas_code_has_a_new_revision() {
        let mut all = Sha256::new();
        for file in CODE {
            all.update(file.name);
            all.update(file.text);
        }
        let checksum = hex::encode(all.finalize());
        let revision = Sources::built_in().revision;
        assert_eq!(
            revision_lines().last(),
            Some(format!("{revision} {checksum}").as_str()),
            "schema/ has changed. Add this line to schema/revisions.txt:\n{} {checksum}\n",
            revision + 1
        );
    }

    #[test]
    fn new_migrations_hold_no_code_and_lock_no_table_to_index_it() {
        for file in &MIGRATIONS[MIGRATIONS_WITH_CODE..] {
            assert_eq!(fault_of(file.text), None, "{}", file.name);
        }
    }

    #[test]
    fn the_check_of_new_migrations_finds_each_fault() {
        for faulty in [
            "CREATE OR REPLACE FUNCTION outboxd.f() RETURNS int RETURN 1;",
            "CREATE TABLE outboxd.t (x int); GRANT SELECT ON outboxd.t TO PUBLIC;",
            "CREATE UNIQUE INDEX i ON outboxd.events (source);",
            "CREATE TABLE outboxd.t (x int); CREATE INDEX CONCURRENTLY i ON outboxd.events (source);",
        ] {
            assert!(fault_of(faulty).is_some(), "{faulty}");
        }
        for sound in [
            "CREATE TABLE outboxd.t (x int);\n-- A view of it.\nCREATE INDEX ON outboxd.t (x);",
            "CREATE INDEX CONCURRENTLY i ON outboxd.events (source);",
        ] {
            assert_eq!(fault_of(sound), None, "{sound}");
        }
    }
}
