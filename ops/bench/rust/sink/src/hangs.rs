//! What the endpoints that hang have seen. An endpoint is known by the address that was dialled.

use std::collections::{HashSet, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Hangs {
    /// Whether requests to /fragile hang.
    pub is_broken: bool,
    answered_hosts: HashSet<IpAddr>,
    hung_hosts: HashSet<IpAddr>,
    open: usize,
    peak_open: usize,
    timeouts: usize,
    /// The times of the timeouts within a second of the latest.
    recent_timeouts: VecDeque<Instant>,
    most_timeouts_in_a_second: usize,
}

impl Hangs {
    pub fn note_answer(&mut self, host: IpAddr) {
        self.answered_hosts.insert(host);
    }

    /// A request has begun to hang.
    pub fn begin(&mut self, host: IpAddr) {
        self.hung_hosts.insert(host);
        self.open += 1;
        self.peak_open = self.peak_open.max(self.open);
    }

    /// The client has given up on a request.
    pub fn end(&mut self) {
        // The request may have begun before a reset.
        self.open = self.open.saturating_sub(1);
        self.timeouts += 1;
        let now = Instant::now();
        let recent = &mut self.recent_timeouts;
        recent.push_back(now);
        while now - recent[0] >= Duration::from_secs(1) {
            recent.pop_front();
        }
        self.most_timeouts_in_a_second = self.most_timeouts_in_a_second.max(recent.len());
    }

    pub fn json(&self) -> String {
        let fields = [
            ("answered_hosts", self.answered_hosts.len()),
            ("hung_hosts", self.hung_hosts.len()),
            ("peak_open", self.peak_open),
            ("timeouts", self.timeouts),
            ("most_timeouts_in_a_second", self.most_timeouts_in_a_second),
        ];
        let members = fields.map(|(name, count)| format!(r#""{name}":{count}"#));
        format!("{{{}}}", members.join(","))
    }
}
