//! What the checks find, and how it is printed.

use outboxd_contract::one_line;
use serde::Serialize;

use crate::store;

/// How many names a finding lists.
const LISTED_NAMES: usize = 5;

#[derive(Serialize, Clone, Copy, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
enum Status {
    Ok,
    /// Delivery works, but later or less safely than it could.
    Warn,
    /// Something is not being delivered, or would not be.
    Fail,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    status: Status,
    message: String,
    remedy: Option<String>,
}

impl Finding {
    fn describe(&self) -> String {
        let status = match self.status {
            Status::Ok => "ok",
            Status::Warn => "WARN",
            Status::Fail => "FAIL",
        };
        let message = one_line(&self.message, 1000);
        let mut text = format!("{status:<6}{:<14}{message}", self.check);
        if let Some(remedy) = &self.remedy {
            text += &format!("\n{:20}To mend: {remedy}", "");
        }
        text
    }
}

#[derive(Default, Serialize)]
pub(super) struct Report {
    findings: Vec<Finding>,
}

impl Report {
    pub(super) fn ok(&mut self, check: &'static str, message: impl ToString) {
        self.add(check, Status::Ok, message.to_string(), None);
    }

    pub(super) fn warn(
        &mut self,
        check: &'static str,
        message: impl ToString,
        remedy: impl ToString,
    ) {
        let remedy = Some(remedy.to_string());
        self.add(check, Status::Warn, message.to_string(), remedy);
    }

    pub(super) fn fail(
        &mut self,
        check: &'static str,
        message: impl ToString,
        remedy: impl ToString,
    ) {
        let remedy = Some(remedy.to_string());
        self.add(check, Status::Fail, message.to_string(), remedy);
    }

    /// Fails a check that could not be made.
    pub(super) fn error(&mut self, check: &'static str, error: &store::Error) {
        let text = error.to_string();
        // An error about the schema or a grant ends with its own remedy, after a semicolon.
        if let store::Error::Schema(_) = error
            && let Some((message, remedy)) = text.rsplit_once("; ")
        {
            self.fail(check, message, remedy);
        } else if error.is_lock_timeout() {
            let message = "this cannot be checked while a table is locked";
            self.fail(check, message, "see the finding `locks`");
        } else {
            let remedy = "look for the cause in the log of PostgreSQL, or of the pooler";
            self.fail(check, text, remedy);
        }
    }

    fn add(
        &mut self,
        check: &'static str,
        status: Status,
        message: String,
        remedy: Option<String>,
    ) {
        self.findings.push(Finding {
            check,
            status,
            message,
            remedy,
        });
    }

    /// Whether the check has found anything so far.
    pub(super) fn mentions(&self, check: &str) -> bool {
        self.findings.iter().any(|finding| finding.check == check)
    }

    pub(super) fn count_failures(&self) -> usize {
        self.findings
            .iter()
            .filter(|finding| finding.status == Status::Fail)
            .count()
    }

    pub(super) fn describe(&self) -> String {
        let lines: Vec<String> = self.findings.iter().map(Finding::describe).collect();
        lines.join("\n")
    }
}

/// Lists the first few names for a finding, and counts the rest. Returns `None` if there are none.
/// A name that comes several times in a row is listed once.
pub(super) fn list_names<'a>(names: impl Iterator<Item = &'a String>) -> Option<String> {
    let mut names: Vec<&str> = names.map(String::as_str).collect();
    names.dedup();
    if names.is_empty() {
        None
    } else if names.len() <= LISTED_NAMES {
        Some(names.join(", "))
    } else {
        let (listed, rest) = names.split_at(LISTED_NAMES);
        Some(format!("{} and {} more", listed.join(", "), rest.len()))
    }
}
