//! Checks of what surrounds the database: the clocks, and its replicas.

use std::time::Duration;

use super::report::Report;
use crate::cli::output::{count, span};
use crate::store::Session;
use crate::store::diagnosis::{self, Replica};

/// A clock that is off by less than this may only have been read over a slow connection.
const NOTABLE_SKEW_SECONDS: f64 = 15.0;
/// Receivers usually refuse a signature whose time is off by five minutes.
const REFUSED_SKEW_SECONDS: f64 = 300.0;
/// A replica that is this many transactions behind is reported, however little time they cover.
const MANY_TRANSACTIONS: i32 = 1_000_000;

pub(super) async fn check_clocks(report: &mut Report, session: &mut Session) {
    let clocks = match session.run(async |db| diagnosis::clocks(db).await).await {
        Ok(clocks) => clocks,
        Err(error) => return report.error("clock", &error),
    };
    let remedy = "run NTP on both machines, since either clock may be the wrong one";
    for (worker, ahead) in clocks {
        let skew = ahead.abs();
        let direction = if ahead > 0.0 { "ahead of" } else { "behind" };
        let whose = worker
            .as_ref()
            .map_or("this machine".to_owned(), |name| format!("worker {name}"));
        let message = format!(
            "that of {whose} is {} {direction} the database's; \
             receivers refuse a signature whose time is off by 5 minutes",
            span(skew)
        );
        if skew >= REFUSED_SKEW_SECONDS && worker.is_some() {
            report.fail("clock", message, remedy);
        } else if skew >= NOTABLE_SKEW_SECONDS {
            report.warn("clock", message, remedy);
        }
    }
    if !report.mentions("clock") {
        report.ok(
            "clock",
            "this machine and the workers agree with the database",
        );
    }
}

/// Warns of the slots that nobody reads, and of whatever has held vacuum back for `long`.
pub(super) async fn check_replicas(report: &mut Report, session: &mut Session, long: Duration) {
    let replicas = match session.run(async |db| diagnosis::replicas(db).await).await {
        Ok(replicas) => replicas,
        Err(error) => return report.error("replication", &error),
    };
    for replica in &replicas {
        let is_far_behind = replica.seconds >= Some(long.as_secs_f64())
            || replica.transactions >= Some(MANY_TRANSACTIONS);
        if is_far_behind || !replica.is_active {
            report.warn("replication", describe(replica), remedy_for(replica));
        }
    }
    if !report.mentions("replication") {
        report.ok("replication", "no slot or standby holds vacuum back");
    }
}

fn describe(replica: &Replica) -> String {
    let name = &replica.name;
    let subject = match (replica.is_slot, replica.is_active) {
        (true, true) => format!("the replication slot {name}"),
        (true, false) => format!("the replication slot {name}, which nobody reads,"),
        (false, _) => format!("the standby {name}"),
    };
    match replica.transactions {
        Some(transactions) => {
            let transactions = count(transactions, "transaction");
            format!("{subject} keeps vacuum from the queue, and is {transactions} behind")
        }
        None => format!("{subject} keeps ever more WAL, and keeps vacuum from the catalog"),
    }
}

fn remedy_for(replica: &Replica) -> String {
    if replica.is_active {
        return "end the long transaction on the standby, or turn its hot_standby_feedback off"
            .to_owned();
    }
    format!(
        "start its reader, or run SELECT pg_drop_replication_slot('{}')",
        replica.name
    )
}
