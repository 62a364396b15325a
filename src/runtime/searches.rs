//! What the surveyor has yet to read, and when it reads the next page.
//!
//! A *survey* finds every lane that has due rows. There are two ways to do that. Reading the first
//! row of each lane is slow if many lanes wait for a timer. Reading the due rows themselves is slow
//! if there is a large backlog. So a survey goes both ways, a page of each in turn, and ends as soon
//! as either way does.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::store::arrivals::Walk;

/// A page of a routine survey is followed by a rest this many times its own length. That bounds the
/// share of the database's time that those surveys take.
const ROUTINE_REST_FACTOR: u32 = 50;
/// More searches than this are replaced by a survey of each pool, which finds all that they would.
const MOST_SEARCHES: usize = 256;

/// Why a search is needed.
pub(super) enum Need {
    /// Any due row may have been missed.
    AllPools,
    /// This destination was resumed.
    Destination(String),
    /// The finder has left these rows unread.
    Unread { pool_index: usize, walk: Walk },
}

pub(super) struct Search {
    pub(super) pool_index: usize,
    /// Each way is some walks that together find all that is sought.
    ways: VecDeque<VecDeque<Walk>>,
    purpose: Purpose,
    has_begun: bool,
    /// The same survey was needed again after this one had begun, so another follows it.
    must_repeat: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// A survey of a whole pool that something waits for.
    Survey,
    /// A survey that is made in case a row was missed for a reason that nobody has noticed.
    RoutineSurvey,
    /// Some of a pool's rows.
    Part,
}

impl Search {
    fn new(pool_index: usize, ways: Vec<Vec<Walk>>, purpose: Purpose) -> Self {
        Self {
            pool_index,
            ways: ways.into_iter().map(VecDeque::from).collect(),
            purpose,
            has_begun: false,
            must_repeat: false,
        }
    }

    fn survey(pool_index: usize, destination: Option<&str>, purpose: Purpose) -> Self {
        let by_lanes = vec![Walk::lanes_of(destination)];
        let by_rows = Walk::all_due_rows().into();
        Self::new(pool_index, vec![by_lanes, by_rows], purpose)
    }

    /// The walk whose page is next.
    pub(super) fn walk(&self) -> Option<&Walk> {
        self.ways.front()?.front()
    }

    /// Moves on by a page, and turns to the other way. Returns whether there is more to read.
    fn advance(&mut self, rest: Option<Walk>) -> bool {
        self.has_begun = true;
        let Some(mut way) = self.ways.pop_front() else {
            return false;
        };
        way.pop_front();
        if let Some(walk) = rest {
            way.push_front(walk);
        }
        let has_more = !way.is_empty();
        self.ways.push_back(way);
        has_more
    }
}

pub(super) struct Searches {
    pools: usize,
    poll_interval: Duration,
    /// These go first, a page of each in turn.
    needed: VecDeque<Search>,
    needed_rest_ends: Instant,
    routine: VecDeque<Search>,
    routine_rest_ends: Instant,
}

impl Searches {
    pub(super) fn new(pools: usize, poll_interval: Duration, now: Instant) -> Self {
        Self {
            pools,
            poll_interval,
            needed: VecDeque::new(),
            needed_rest_ends: now,
            routine: VecDeque::new(),
            routine_rest_ends: now + poll_interval,
        }
    }

    pub(super) fn add(&mut self, need: Need) {
        match need {
            Need::AllPools => self.survey_all_pools(),
            Need::Destination(name) => {
                let survey = |index| Search::survey(index, Some(&name), Purpose::Part);
                self.needed.extend((0..self.pools).map(survey));
            }
            Need::Unread { pool_index, walk } => {
                let search = Search::new(pool_index, vec![vec![walk]], Purpose::Part);
                self.needed.push_back(search);
            }
        }
        if self.needed.len() > MOST_SEARCHES + self.pools {
            self.needed
                .retain(|search| search.purpose == Purpose::Survey);
            self.survey_all_pools();
        }
    }

    fn survey_all_pools(&mut self) {
        for pool_index in 0..self.pools {
            let mut surveys = self.needed.iter_mut();
            let is_of_pool = |search: &&mut Search| {
                search.purpose == Purpose::Survey && search.pool_index == pool_index
            };
            // A survey that started again at every request might never reach the last lanes.
            if let Some(survey) = surveys.find(is_of_pool) {
                survey.must_repeat = survey.has_begun;
            } else {
                let survey = Search::survey(pool_index, None, Purpose::Survey);
                self.needed.push_back(survey);
            }
        }
    }

    /// When the next page is to be read.
    pub(super) fn next_due(&self) -> Instant {
        if self.needed.is_empty() {
            self.routine_rest_ends
        } else {
            self.needed_rest_ends
        }
    }

    /// Takes the search whose page is next. It must be given back, whether or not that is read.
    pub(super) fn take(&mut self) -> Option<Search> {
        if let Some(search) = self.needed.pop_front() {
            return Some(search);
        }
        if self.routine.is_empty() {
            let survey = |index| Search::survey(index, None, Purpose::RoutineSurvey);
            self.routine.extend((0..self.pools).map(survey));
        }
        self.routine.pop_front()
    }

    /// Takes back a search whose page was read in the time `took`. `rest` is what is left of its walk.
    pub(super) fn read(
        &mut self,
        mut search: Search,
        rest: Option<Walk>,
        took: Duration,
        now: Instant,
    ) {
        let purpose = search.purpose;
        if search.advance(rest) {
            self.put_back(search);
        } else if search.must_repeat {
            self.put_back(Search::survey(search.pool_index, None, purpose));
        }
        self.rest_after(purpose, took, now);
    }

    /// Takes back a search whose page could not be read. It tries its other way next, in case this
    /// one is too slow ever to end.
    pub(super) fn failed(&mut self, mut search: Search, took: Duration, now: Instant) {
        let purpose = search.purpose;
        search.ways.rotate_left(1);
        self.put_back(search);
        self.rest_after(purpose, took, now);
    }

    fn rest_after(&mut self, purpose: Purpose, took: Duration, now: Instant) {
        if purpose != Purpose::RoutineSurvey {
            self.needed_rest_ends = now + took;
            return;
        }
        let mut rest = took * ROUTINE_REST_FACTOR;
        if self.routine.is_empty() {
            rest = rest.max(self.poll_interval);
        }
        self.routine_rest_ends = now + rest;
    }

    fn put_back(&mut self, search: Search) {
        if search.purpose == Purpose::RoutineSurvey {
            self.routine.push_back(search);
        } else {
            self.needed.push_back(search);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    /// Reads up to `most` pages that are needed, and names the walk of each. A walk ends at its
    /// first page, unless it `is_endless`.
    fn read(searches: &mut Searches, most: usize, is_endless: fn(&Walk) -> bool) -> String {
        let now = Instant::now();
        let mut names = Vec::new();
        while names.len() < most && searches.next_due() < now + HOUR / 2 {
            let search = searches.take().unwrap();
            let walk = search.walk().unwrap().clone();
            names.push(match walk {
                Walk::Arrivals { .. } => "arrivals",
                Walk::Timers { .. } => "timers",
                Walk::Lanes { .. } => "lanes",
            });
            searches.read(search, Some(walk).filter(is_endless), Duration::ZERO, now);
        }
        names.join(" ")
    }

    fn is_lanes(walk: &Walk) -> bool {
        matches!(walk, Walk::Lanes { .. })
    }

    #[test]
    fn a_survey_ends_with_whichever_way_ends_first() {
        let mut searches = Searches::new(1, HOUR, Instant::now());
        searches.add(Need::AllPools);
        assert_eq!(
            read(&mut searches, 100, is_lanes),
            "lanes arrivals lanes timers"
        );
        searches.add(Need::AllPools);
        assert_eq!(read(&mut searches, 100, |walk| !is_lanes(walk)), "lanes");
    }

    #[test]
    fn a_survey_that_is_needed_again_after_it_has_begun_is_made_once_more() {
        let mut searches = Searches::new(1, HOUR, Instant::now());
        searches.add(Need::AllPools);
        searches.add(Need::AllPools);
        assert_eq!(read(&mut searches, 2, is_lanes), "lanes arrivals");
        for _ in 0..10 {
            searches.add(Need::AllPools);
        }
        assert_eq!(
            read(&mut searches, 100, is_lanes),
            "lanes timers lanes arrivals lanes timers"
        );
    }

    #[test]
    fn searches_do_not_pile_up_without_limit() {
        let mut searches = Searches::new(3, HOUR, Instant::now());
        for number in 0..10_000 {
            searches.add(Need::Destination(format!("webhook:{number}")));
        }
        assert!(searches.needed.len() < 2 * MOST_SEARCHES);
        let surveys = searches
            .needed
            .iter()
            .filter(|search| search.purpose == Purpose::Survey);
        assert_eq!(surveys.count(), 3);
    }
}
