//! How the last lookup of each name went, for a bounded number of names.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

/// Resolvers count their timeouts in whole seconds, so a quicker failure is a name server's answer.
const SLOW: Duration = Duration::from_secs(1);
/// The history holds at least this many names, and at most twice as many.
const GENERATION: usize = 25_000;

/// What to expect of a name's next lookup. The best comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    /// It got a prompt answer, even if the answer was that there is no such name.
    Answering,
    /// It has not been looked up lately, or its addresses were slow to come.
    Unknown,
    /// It failed after a long wait.
    Hanging,
}

impl Standing {
    pub(crate) fn after(took: Duration, has_addresses: bool) -> Self {
        if took < SLOW {
            Self::Answering
        } else if has_addresses {
            Self::Unknown
        } else {
            Self::Hanging
        }
    }
}

/// It keeps hashes in place of names, which bounds it to about a megabyte.
#[derive(Default)]
pub(crate) struct History {
    hasher: RandomState,
    /// When this is full, it replaces `older`.
    newer: HashMap<u64, Standing>,
    older: HashMap<u64, Standing>,
}

impl History {
    pub(crate) fn get(&self, host: &str) -> Option<Standing> {
        let hash = self.hasher.hash_one(host);
        let standing = self.newer.get(&hash).or_else(|| self.older.get(&hash));
        standing.copied()
    }

    pub(crate) fn set(&mut self, host: &str, standing: Standing) {
        if self.newer.len() >= GENERATION {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(self.hasher.hash_one(host), standing);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_slow_failure_counts_as_hanging() {
        assert_eq!(Standing::after(SLOW / 2, true), Standing::Answering);
        assert_eq!(Standing::after(SLOW / 2, false), Standing::Answering);
        assert_eq!(Standing::after(SLOW, true), Standing::Unknown);
        assert_eq!(Standing::after(SLOW, false), Standing::Hanging);
    }

    #[test]
    fn the_oldest_names_are_forgotten() {
        let mut history = History::default();
        for number in 0..=GENERATION * 2 {
            history.set(&number.to_string(), Standing::Hanging);
        }
        assert_eq!(history.get("0"), None);
        let recent = GENERATION.to_string();
        assert_eq!(history.get(&recent), Some(Standing::Hanging));
    }
}
