//! Checks of the way to the database: the connection, a pooler, and notifications.

use std::collections::HashSet;
use std::time::Duration;

use super::report::Report;
use crate::config::{Config, DatabaseUrl};
use crate::store::diagnosis::{self, Server};
use crate::store::{self, Session};

/// A pooler makes its clients wait while it has no server, so each check needs a limit of its own.
const TIMEOUT: Duration = Duration::from_secs(15);

/// Returns a session, unless there is none with which the other checks could go on.
pub(super) async fn check_connection(report: &mut Report, url: &DatabaseUrl) -> Option<Session> {
    let (session, server) = match within_timeout(connect(url)).await {
        Ok(connected) => connected,
        Err(error) => {
            report_no_connection(report, &error);
            return None;
        }
    };
    // Behind a pooler, the server knows only whether the pooler's own connection has TLS.
    let tls = if session.is_pooled() {
        ""
    } else if server.has_tls {
        ", with TLS"
    } else {
        ", without TLS"
    };
    let message = format!(
        "PostgreSQL {} at {url}, database {}{tls}",
        server.version, server.database
    );
    report.ok("connection", message);

    for warning in url.string().warnings() {
        report.warn("connection", warning, "correct the connection string");
    }
    if server.is_read_only {
        let message = "it is read-only, as a standby is";
        report.fail("server", message, "point the URL at the primary");
        return None;
    }
    if !server.is_durable {
        let remedy = "turn fsync and synchronous_commit on";
        report.warn("server", "a crash can lose commits", remedy);
    }
    if !server.has_autovacuum {
        let message = "autovacuum is off, so the queue will bloat and slow down";
        report.warn("server", message, "turn autovacuum on");
    }
    Some(session)
}

async fn connect(url: &DatabaseUrl) -> store::Result<(Session, Server)> {
    let mut session = store::connect(url, "doctor").await?;
    let server = inspect(&mut session).await?;
    Ok((session, server))
}

fn report_no_connection(report: &mut Report, error: &store::Error) {
    if let store::Error::Schema(_) = error {
        // While connecting, this error means that the pooler is in statement mode.
        report.error("pooler", error);
    } else if error.is_misconfiguration() {
        let remedy = "correct the user, password and database in DATABASE_URL or database.url, or \
                      pg_hba.conf";
        report.fail("connection", error, remedy);
    } else {
        let remedy = "start PostgreSQL, or correct the host, port and ssl options in DATABASE_URL \
                      or database.url";
        report.fail("connection", error, remedy);
    }
}

enum PoolerMode {
    Transaction,
    /// Or there is no pooler at all, which looks the same.
    Session,
}

pub(super) async fn check_pooler(report: &mut Report, session: &mut Session, url: &DatabaseUrl) {
    if !session.is_pooled() {
        report.ok("pooler", "none: the connection is direct");
        return;
    }
    match within_timeout(detect_pooler_mode(session, url)).await {
        Ok(PoolerMode::Transaction) => report.ok(
            "pooler",
            "transaction mode; every statement runs inside a transaction, which is safe",
        ),
        Ok(PoolerMode::Session) => report.ok(
            "pooler",
            "session mode, or none with database.pooled set; it is treated as transaction mode, \
             which is safe",
        ),
        Err(error) => {
            let message = format!("a second client is not served: {error}");
            report.fail("pooler", message, "raise its pool size");
        }
    }
}

/// Has two clients ask which server process serves them. Only in transaction mode can one process
/// serve both clients, or can one client be served by several processes.
async fn detect_pooler_mode(first: &mut Session, url: &DatabaseUrl) -> store::Result<PoolerMode> {
    // If the clients simply alternated, a pooler that hands out two connections round-robin would
    // give each of them the same process every time.
    const ORDER_OF_CLIENTS: [usize; 10] = [0, 0, 1, 0, 1, 1, 0, 0, 0, 1];

    let mut second = store::connect(url, "doctor").await?;
    let clients = [first, &mut second];
    let mut processes = [HashSet::new(), HashSet::new()];
    for client in ORDER_OF_CLIENTS {
        let server = inspect(clients[client]).await?;
        processes[client].insert(server.process);
    }
    let [of_first, of_second] = processes;
    if of_first.len() > 1 || !of_first.is_disjoint(&of_second) {
        Ok(PoolerMode::Transaction)
    } else {
        Ok(PoolerMode::Session)
    }
}

pub(super) async fn check_listen(report: &mut Report, session: &mut Session, config: &Config) {
    let poll_interval = config.worker.poll_interval;
    let consequence = format!("new work may wait for the next poll ({poll_interval:?})");
    let url = match (&config.database.listen_url, &config.database.url) {
        (Some(url), _) => url,
        (None, Ok(url)) if !session.is_pooled() => url,
        _ => {
            let message = format!("workers do not LISTEN through a pooler, so {consequence}");
            let remedy =
                "set database.listen_url to a direct connection, or lower worker.poll_interval";
            report.warn("listen", message, remedy);
            return;
        }
    };
    let remedy = "set database.listen_url to a direct connection to the same database";
    match diagnosis::is_heard(session, url).await {
        Ok(true) if config.notify => {
            report.ok("listen", format!("notifications arrive from {url}"));
        }
        Ok(true) => {
            let message = format!("it works, but `notify` is off, so {consequence}");
            report.ok("listen", message);
        }
        Ok(false) => {
            let message = format!("a notification did not arrive from {url}, so {consequence}");
            report.fail("listen", message, remedy);
        }
        Err(error) => {
            let message = format!("cannot LISTEN at {url} ({error}), so {consequence}");
            report.fail("listen", message, remedy);
        }
    }
}

async fn inspect(session: &mut Session) -> store::Result<Server> {
    session.run(async |db| diagnosis::server(db).await).await
}

async fn within_timeout<T>(work: impl Future<Output = store::Result<T>>) -> store::Result<T> {
    match tokio::time::timeout(TIMEOUT, work).await {
        Ok(outcome) => outcome,
        Err(_) => Err(store::Error::Deadline(TIMEOUT)),
    }
}
