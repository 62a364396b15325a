//! The lines in which destinations wait, for a claim or for a slot.
//!
//! The pool has the same room for all the destinations of one line. So if it has none for the first,
//! it need not look at the others, however many they are.

use std::collections::BTreeSet;
use std::ops::Bound::{Excluded, Unbounded};

use super::QueueId;
use super::standing::Standing::{self, Answering, Failing, Hanging, Unproven};

/// There is a line for each standing, and for each thing that its destinations can wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Line {
    pub(super) standing: Standing,
    pub(super) want: Want,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Want {
    /// The first attempt of a newcomer: it has just got work, and is not one of a crowd.
    Newcomer,
    /// The attempt that will show whether it answers.
    Trial,
    /// Any other attempt.
    More,
}

impl Line {
    pub(super) const ANSWERING: Self = Self::new(Answering, Want::More);
    pub(super) const UNTRIED: Self = Self::new(Unproven, Want::Trial);
    /// In the order in which a claim serves them. All but the last are paced or short, so the last
    /// still gets most of the rows.
    pub(super) const ALL: [Self; 9] = [
        Self::new(Answering, Want::Newcomer),
        Self::new(Unproven, Want::Newcomer),
        Self::UNTRIED,
        Self::new(Failing, Want::Trial),
        Self::new(Hanging, Want::Trial),
        Self::new(Unproven, Want::More),
        Self::new(Failing, Want::More),
        Self::new(Hanging, Want::More),
        Self::ANSWERING,
    ];

    pub(super) const fn new(standing: Standing, want: Want) -> Self {
        Self { standing, want }
    }
}

/// Where a queue stands in its line: by `rank`, and among equals by `ticket`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) rank: i64,
    /// A number that rises with time.
    pub(super) ticket: u64,
    pub(super) id: QueueId,
}

#[derive(Default)]
pub(super) struct Lines([[BTreeSet<Place>; 3]; Standing::COUNT]);

impl Lines {
    pub(super) fn len(&self, line: Line) -> usize {
        self.places(line).len()
    }

    pub(super) fn first(&self, line: Line) -> Option<Place> {
        self.places(line).first().copied()
    }

    pub(super) fn last(&self, line: Line) -> Option<Place> {
        self.places(line).last().copied()
    }

    pub(super) fn next_after(&self, line: Line, place: Place) -> Option<Place> {
        let mut later = self.places(line).range((Excluded(place), Unbounded));
        later.next().copied()
    }

    /// Takes a queue from where it `is`, if anywhere, and puts it where it `belongs`.
    pub(super) fn put(&mut self, is: &mut Option<(Line, Place)>, belongs: Option<(Line, Place)>) {
        if let Some((line, place)) = is {
            self.places_mut(*line).remove(place);
        }
        if let Some((line, place)) = belongs {
            self.places_mut(line).insert(place);
        }
        *is = belongs;
    }

    fn places(&self, line: Line) -> &BTreeSet<Place> {
        &self.0[line.standing as usize][line.want as usize]
    }

    fn places_mut(&mut self, line: Line) -> &mut BTreeSet<Place> {
        &mut self.0[line.standing as usize][line.want as usize]
    }
}
