//! Checks of the database: its schema, this role's grants, and transactions that are open for long.

use std::time::Duration;

use super::report::Report;
use crate::cli::output::span;
use crate::store::access::{self, Access};
use crate::store::diagnosis::{self, OpenTransaction};
use crate::store::schema::{self, VERSION};
use crate::store::{self, Session};

/// Whether the checks that come after this one can be made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    Continue,
    Stop,
}

pub(super) async fn check_schema(report: &mut Report, session: &mut Session) -> Progress {
    let read_version = async |db: &mut store::Connection| {
        schema::require(db).await?;
        schema::version(db).await
    };
    match session.run(read_version).await {
        Ok(VERSION) => report.ok("schema", format!("version {VERSION}")),
        Ok(newer) => {
            let message = format!("version {newer} is newer than this program's {VERSION}");
            report.warn("schema", message, "upgrade outboxd");
        }
        Err(error) => {
            // A role that has no grant at all cannot even read the schema's version.
            let is_about_grants = error.to_string().contains("grant_access");
            let check = if is_about_grants { "grants" } else { "schema" };
            report.error(check, &error);
            return Progress::Stop;
        }
    }
    Progress::Continue
}

/// The later checks need at least a reader's rights.
pub(super) async fn check_grants(report: &mut Report, session: &mut Session) -> Progress {
    let role = match session.run(async |db| access::role(db).await).await {
        Ok(role) => role,
        Err(error) => {
            report.error("grants", &error);
            return Progress::Stop;
        }
    };
    let name = &role.name;
    let Err(missing_right) = require_rights(session, Access::Worker).await else {
        if role.is_owner {
            report.ok("grants", format!("the role {name} owns the schema"));
        } else {
            report.ok("grants", format!("the role {name} has a worker's rights"));
        }
        return Progress::Continue;
    };

    let can_read = require_rights(session, Access::Reader).await.is_ok();
    if !role.never_delivers {
        report.error("grants", &missing_right);
    } else if can_read {
        let message =
            format!("the role {name} is a reader; run this as the workers' role to check theirs");
        report.ok("grants", message);
    } else {
        let message = format!("the role {name} is neither a worker nor a reader");
        let remedy = "run this as the workers' role or a reader's; \
                      `outboxd.grant_access(ROLE, 'worker')` makes one";
        report.fail("grants", message, remedy);
    }
    if can_read {
        Progress::Continue
    } else {
        Progress::Stop
    }
}

async fn require_rights(session: &mut Session, rights: Access) -> store::Result<()> {
    session
        .run(async |db| access::require(db, rights).await)
        .await
}

/// Warns of the transactions that have been open for `long`.
pub(super) async fn check_transactions(report: &mut Report, session: &mut Session, long: Duration) {
    let read = async |db: &mut store::Connection| {
        let open = diagnosis::long_transactions(db, long).await?;
        let server = diagnosis::server(db).await?;
        let role = access::role(db).await?;
        Ok(Transactions {
            open,
            sees_every_role: server.sees_every_snapshot,
            own_role: role.name,
        })
    };
    let found = match session.run(read).await {
        Ok(found) => found,
        Err(error) => return report.error("transactions", &error),
    };
    for transaction in &found.open {
        let message = describe(transaction);
        report.warn("transactions", message, how_to_end(transaction));
    }
    if !found.sees_every_role {
        let message = "those of other roles cannot be seen, here or in metrics";
        let role = found.own_role.replace('"', "\"\"");
        let remedy = format!("as an administrator, run GRANT pg_read_all_stats TO \"{role}\"");
        report.warn("transactions", message, remedy);
    } else if found.open.is_empty() {
        let message = format!("none has been open for {}", span(long.as_secs_f64()));
        report.ok("transactions", message);
    }
}

struct Transactions {
    open: Vec<OpenTransaction>,
    /// Without this, `open` has only the transactions of `own_role`.
    sees_every_role: bool,
    own_role: String,
}

/// Brief locks are usual, so they are named only if something has failed.
pub(super) async fn explain_failures_by_locks(report: &mut Report, session: &mut Session) {
    if report.count_failures() == 0 {
        return;
    }
    // If this fails too, the failures so far say why.
    let locks = session.run(async |db| diagnosis::table_locks(db).await);
    for lock in locks.await.unwrap_or_default() {
        report.fail("locks", lock.describe(), lock.remedy());
    }
}

fn describe(transaction: &OpenTransaction) -> String {
    let details = [
        transaction.role_name.as_deref(),
        transaction.application_name.as_deref(),
        transaction.state.as_deref(),
    ];
    let known: Vec<&str> = details
        .into_iter()
        .flatten()
        .filter(|text| !text.is_empty())
        .collect();
    format!(
        "one has been open for {} ({}), which keeps vacuum from the queue",
        span(transaction.seconds),
        known.join(", ")
    )
}

fn how_to_end(transaction: &OpenTransaction) -> String {
    if let Some(pid) = transaction.pid {
        return format!("have its owner end it, or run SELECT pg_terminate_backend({pid})");
    }
    let name = transaction.prepared_as.as_deref().unwrap_or_default();
    let name = name.replace('\'', "''");
    format!("run COMMIT PREPARED '{name}', or ROLLBACK PREPARED")
}
