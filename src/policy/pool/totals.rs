//! What a pool's queues hold, added up by their standing.

use std::ops::{Index, IndexMut};

use super::standing::Standing;

/// What one queue holds, or several together.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Usage {
    pub(super) running: usize,
    pub(super) waiting: usize,
    /// The size of the running and the waiting jobs.
    pub(super) bytes: usize,
    /// How many of the destinations have an attempt in flight.
    pub(super) busy: usize,
    /// How many of the attempts are at destinations that hang.
    pub(super) hanging: usize,
}

/// What the queues of each standing hold together.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Totals([Usage; Standing::COUNT]);

impl Index<Standing> for Totals {
    type Output = Usage;

    fn index(&self, standing: Standing) -> &Usage {
        &self.0[standing as usize]
    }
}

impl IndexMut<Standing> for Totals {
    fn index_mut(&mut self, standing: Standing) -> &mut Usage {
        &mut self.0[standing as usize]
    }
}

impl Totals {
    pub(super) fn add(&mut self, standing: Standing, usage: Usage) {
        let total = &mut self[standing];
        total.running += usage.running;
        total.waiting += usage.waiting;
        total.bytes += usage.bytes;
        total.busy += usage.busy;
        total.hanging += usage.hanging;
    }

    pub(super) fn subtract(&mut self, standing: Standing, usage: Usage) {
        let total = &mut self[standing];
        total.running -= usage.running;
        total.waiting -= usage.waiting;
        total.bytes -= usage.bytes;
        total.busy -= usage.busy;
        total.hanging -= usage.hanging;
    }

    pub(super) fn sum(&self, field: impl Fn(&Usage) -> usize) -> usize {
        self.0.iter().map(field).sum()
    }

    /// The sum over the destinations that are not answering.
    pub(super) fn doubtful(&self, field: impl Fn(&Usage) -> usize) -> usize {
        self.sum(&field) - field(&self[Standing::Answering])
    }

    /// The same totals, with every waiting job counted as an attempt in flight.
    pub(super) fn once_all_have_started(mut self) -> Self {
        for usage in &mut self.0 {
            usage.running += usage.waiting;
        }
        self
    }
}
