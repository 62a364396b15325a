//! Checks of the database, and of the way to it.

use std::time::Duration;

use super::Report;
use crate::cli::output::span;
use crate::config::{Config, DatabaseUrl};
use crate::store::diagnosis::{self, OpenTransaction};
use crate::store::schema::{self, VERSION};
use crate::store::{self, Session, access};

/// A pooler makes its clients wait while it has no server.
const PATIENCE: Duration = Duration::from_secs(15);

pub(super) async fn connection(report: &mut Report, url: &DatabaseUrl) -> Option<Session> {
    let reach = async {
        let mut session = store::connect(url, "doctor").await?;
        Ok((
            session.run(async |db| diagnosis::server(db).await).await?,
            session,
        ))
    };
    let (server, session) = match tokio::time::timeout(PATIENCE, reach)
        .await
        .unwrap_or(Err(store::Error::Deadline(PATIENCE)))
    {
        Ok(reached) => reached,
        Err(error @ store::Error::Schema(_)) => {
            report.error("pooler", &error);
            return None;
        }
        Err(error) => {
            let remedy = match error.is_misconfiguration() {
                true => {
                    "correct the user, password and database in DATABASE_URL or database.url, or pg_hba.conf"
                }
                false => {
                    "start PostgreSQL, or correct the host, port and ssl options in DATABASE_URL or database.url"
                }
            };
            report.fail("connection", error, remedy);
            return None;
        }
    };
    let tls = match (session.is_pooled(), server.has_tls) {
        (true, _) => "",
        (false, true) => ", with TLS",
        (false, false) => ", without TLS",
    };
    report.ok(
        "connection",
        format!(
            "PostgreSQL {} at {url}, database {}{tls}",
            server.version, server.database
        ),
    );
    if server.is_read_only {
        report.fail(
            "server",
            "it is read-only, as a standby is",
            "point the URL at the primary",
        );
        return None;
    }
    if !server.is_durable {
        report.warn(
            "server",
            "a crash can lose commits",
            "turn fsync and synchronous_commit on",
        );
    }
    if !server.has_autovacuum {
        report.warn(
            "server",
            "autovacuum is off, so the queue will bloat and slow down",
            "turn autovacuum on",
        );
    }
    Some(session)
}

pub(super) async fn pooler(report: &mut Report, session: &mut Session, url: &DatabaseUrl) {
    if !session.is_pooled() {
        return report.ok("pooler", "none: the connection is direct");
    }
    // Only in transaction mode can one server process serve two clients that are both connected.
    let is_shared = async {
        let (mut other, mut seen) = (
            store::connect(url, "doctor").await?,
            [Vec::new(), Vec::new()],
        );
        // Not strictly in turns, which a pooler that rotates two connections would match.
        for client in [0, 0, 1, 0, 1, 1, 0, 0, 0, 1] {
            let session = if client == 0 {
                &mut *session
            } else {
                &mut other
            };
            seen[client].push(
                session
                    .run(async |db| diagnosis::server(db).await)
                    .await?
                    .process,
            );
        }
        Ok(seen[0]
            .iter()
            .any(|process| seen[1].contains(process) || *process != seen[0][0]))
    };
    match tokio::time::timeout(PATIENCE, is_shared).await.unwrap_or(Err(store::Error::Deadline(PATIENCE))) {
        Ok(true) => report.ok("pooler", "transaction mode; every statement runs inside a transaction, which is safe"),
        Ok(false) => report.ok(
            "pooler",
            "session mode, or none with database.pooled set; it is treated as transaction mode, which is safe",
        ),
        Err(error) => report.fail("pooler", format!("a second client is not served: {error}"), "raise its pool size"),
    }
}

pub(super) async fn listen(report: &mut Report, session: &mut Session, config: &Config) {
    let late = format!(
        "new work may wait for the next poll ({:?})",
        config.worker.poll_interval
    );
    let url = match (&config.database.listen_url, &config.database.url) {
        (Some(url), _) => url,
        (None, Ok(url)) if !session.is_pooled() => url,
        _ => {
            let remedy =
                "set database.listen_url to a direct connection, or lower worker.poll_interval";
            return report.warn(
                "listen",
                format!("workers do not LISTEN through a pooler, so {late}"),
                remedy,
            );
        }
    };
    let remedy = "set database.listen_url to a direct connection to the same database";
    match diagnosis::is_heard(session, url).await {
        Ok(true) if config.notify => {
            report.ok("listen", format!("notifications arrive from {url}"))
        }
        Ok(true) => report.ok(
            "listen",
            format!("it works, but `notify` is off, so {late}"),
        ),
        Ok(false) => report.fail(
            "listen",
            format!("a notification did not arrive from {url}, so {late}"),
            remedy,
        ),
        Err(error) => report.fail(
            "listen",
            format!("cannot LISTEN at {url} ({error}), so {late}"),
            remedy,
        ),
    }
}

/// This and the next say whether the checks can go on.
pub(super) async fn schema(report: &mut Report, session: &mut Session) -> bool {
    let version = session
        .run(async |db| {
            schema::require(db).await?;
            schema::version(db).await
        })
        .await;
    match &version {
        Ok(VERSION) => report.ok("schema", format!("version {VERSION}")),
        Ok(newer) => report.warn(
            "schema",
            format!("version {newer} is newer than this program's {VERSION}"),
            "upgrade outboxd",
        ),
        Err(error) => report.error(
            if error.to_string().contains("grant_access") {
                "grants"
            } else {
                "schema"
            },
            error,
        ),
    }
    version.is_ok()
}

pub(super) async fn grants(report: &mut Report, session: &mut Session) -> bool {
    let role = match session.run(async |db| access::role(db).await).await {
        Ok(role) => role,
        Err(error) => {
            report.error("grants", &error);
            return false;
        }
    };
    let Err(lack) = session
        .run(async |db| access::require(db, "worker").await)
        .await
    else {
        let rights = if role.is_owner {
            "owns the schema"
        } else {
            "has a worker's rights"
        };
        report.ok("grants", format!("the role {} {rights}", role.name));
        return true;
    };
    let can_read = session
        .run(async |db| access::require(db, "reader").await)
        .await
        .is_ok();
    match role.never_delivers && can_read {
        true => report.ok(
            "grants",
            format!(
                "the role {} is a reader; run this as the workers' role to check theirs",
                role.name
            ),
        ),
        false if role.never_delivers => {
            let remedy = "run this as the workers' role or a reader's; `outboxd.grant_access(ROLE, 'worker')` makes one";
            report.fail(
                "grants",
                format!("the role {} is neither a worker nor a reader", role.name),
                remedy,
            );
        }
        false => report.error("grants", &lack),
    }
    can_read
}

pub(super) async fn transactions(report: &mut Report, session: &mut Session, long: Duration) {
    let look = async |db: &mut store::Connection| {
        Ok((
            diagnosis::long_transactions(db, long).await?,
            diagnosis::server(db).await?,
            access::role(db).await?,
        ))
    };
    let (open, server, role) = match session.run(look).await {
        Ok(seen) => seen,
        Err(error) => return report.error("transactions", &error),
    };
    for OpenTransaction {
        pid,
        prepared_as,
        role_name,
        application_name,
        state,
        seconds,
    } in &open
    {
        let details = [role_name, application_name, state]
            .into_iter()
            .flatten()
            .filter(|text| !text.is_empty());
        let details = details.map(String::as_str).collect::<Vec<_>>().join(", ");
        let remedy = match (
            pid,
            prepared_as
                .as_deref()
                .unwrap_or_default()
                .replace('\'', "''"),
        ) {
            (Some(pid), _) => {
                format!("have its owner end it, or run SELECT pg_terminate_backend({pid})")
            }
            (None, name) => format!("run COMMIT PREPARED '{name}', or ROLLBACK PREPARED"),
        };
        let message = format!(
            "one has been open for {} ({details}), which keeps vacuum from the queue",
            span(*seconds)
        );
        report.warn("transactions", message, remedy);
    }
    if !server.sees_every_snapshot {
        let remedy = format!(
            "as an administrator, run GRANT pg_read_all_stats TO \"{}\"",
            role.name.replace('"', "\"\"")
        );
        report.warn(
            "transactions",
            "those of other roles cannot be seen, here or in metrics",
            remedy,
        );
    } else if open.is_empty() {
        report.ok(
            "transactions",
            format!("none has been open for {}", span(long.as_secs_f64())),
        );
    }
}
