//! Giving the pool's slots to waiting jobs, and taking them back.
//!
//! A free slot goes to the destination that has the fewest attempts in flight. So destinations
//! share the pool evenly, however long their attempts take.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use outboxd_contract::Verdict;

use super::{Schedule, StartKey};
use crate::policy::pool::prefetch::Pace;
use crate::runtime::pool::job::{Job, LeasedRow};
use crate::runtime::pool::queue::WaitingJobs;

impl Schedule {
    /// Takes a slot for the next job, if there is a slot and a job that may have it.
    pub(in crate::runtime::pool) fn start_next(&mut self, now: Instant) -> Option<Job> {
        let pool_index = self.pool_index;
        while self.running < self.concurrency {
            let key = self.first_with_room(now)?;
            self.to_start.remove(&key);
            let entry = self.entry(key.number);
            entry.start_key = None;
            match entry.queue.start(now, pool_index) {
                Ok(job) => {
                    if key.running == 0 {
                        self.busy_destinations += 1;
                    }
                    self.running += 1;
                    self.waiting -= 1;
                    self.update_lists(key.number, now);
                    return Some(job);
                }
                Err(blocked) => self.sleep(key.number, blocked),
            }
        }
        None
    }

    /// The first queue in `to_start` that may take a slot without using up the pool's reserve.
    fn first_with_room(&self, now: Instant) -> Option<StartKey> {
        let load = self.load(self.running);
        for key in &self.to_start {
            let Some(entry) = &self.entries[key.number] else {
                continue;
            };
            let queue = &entry.queue;
            if load.room(queue.running, queue.is_answering(now)) > 0 {
                return Some(*key);
            }
        }
        None
    }

    /// Frees the slot of an attempt that ended with a verdict. Returns the waiting jobs of the same
    /// destination that should now go back to the database.
    pub(in crate::runtime::pool) fn finished(
        &mut self,
        row: &LeasedRow,
        verdict: &Verdict,
        took: Duration,
        now: Instant,
    ) -> Vec<LeasedRow> {
        let number = row.route.number;
        self.free_slot(row);
        let waiting_jobs = self.queue(number).observe(row, verdict, took, now);
        self.update_lists(number, now);
        match waiting_jobs {
            WaitingJobs::Keep => Vec::new(),
            WaitingJobs::Withdraw => self.withdraw_from(number, now, &|_| true),
        }
    }

    /// Frees the slot of an attempt that was not made or not finished, and so says nothing of its
    /// destination.
    pub(in crate::runtime::pool) fn cut_short(&mut self, row: &LeasedRow, now: Instant) {
        self.free_slot(row);
        self.update_lists(row.route.number, now);
    }

    fn free_slot(&mut self, row: &LeasedRow) {
        self.running -= 1;
        self.bytes -= row.bytes;
        let queue = self.queue(row.route.number);
        queue.running -= 1;
        queue.bytes -= row.bytes;
        if queue.running == 0 {
            self.busy_destinations -= 1;
        }
    }

    /// Takes the chosen waiting jobs out of every queue.
    pub(in crate::runtime::pool) fn withdraw(
        &mut self,
        now: Instant,
        is_chosen: impl Fn(&LeasedRow) -> bool,
    ) -> Vec<LeasedRow> {
        // `next_stale` and `with_waiting` are made anew from the jobs that stay.
        let mut withdrawn = Vec::new();
        self.next_stale = None;
        for number in std::mem::take(&mut self.with_waiting) {
            withdrawn.extend(self.withdraw_from(number, now, &is_chosen));
            let Some(oldest) = self.queue(number).waiting.front() else {
                continue;
            };
            let start_by = oldest.row.start_by;
            self.with_waiting.insert(number);
            if self.next_stale.is_none_or(|stale| start_by < stale) {
                self.next_stale = Some(start_by);
            }
        }
        withdrawn
    }

    fn withdraw_from(
        &mut self,
        number: usize,
        now: Instant,
        is_chosen: &impl Fn(&LeasedRow) -> bool,
    ) -> Vec<LeasedRow> {
        let queue = self.queue(number);
        let (chosen, kept): (VecDeque<Job>, VecDeque<Job>) =
            queue.waiting.drain(..).partition(|job| is_chosen(&job.row));
        let bytes: usize = chosen.iter().map(|job| job.row.bytes).sum();
        queue.waiting = kept;
        queue.bytes -= bytes;
        if !chosen.is_empty() {
            // The destination was given more than it could start, so it must prove its pace again.
            queue.pace = Pace::default();
        }
        self.waiting -= chosen.len();
        self.bytes -= bytes;
        self.update_lists(number, now);
        chosen.into_iter().map(|job| job.row).collect()
    }
}
