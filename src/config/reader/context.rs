//! What the fields of one tree share: where the tree came from, and the mistakes found in it.

use std::cell::RefCell;
use std::path::Path;

use crate::config::problem::{Place, Position, Problem};
use crate::config::variables::Environment;

/// Where a tree came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin<'a> {
    /// The defaults that are compiled in.
    Defaults,
    File(&'a Path),
    /// A request to the API. Its sender must learn nothing about this machine, so no variable is
    /// expanded and no file is read. JSON says exactly where a text ends, so none is trimmed.
    Request,
}

/// Collects the mistakes of one tree.
pub(crate) struct Reader<'a> {
    pub(super) origin: Origin<'a>,
    pub(super) environment: Environment<'a>,
    problems: RefCell<Vec<Problem>>,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(origin: Origin<'a>, environment: Environment<'a>) -> Self {
        Self {
            origin,
            environment,
            problems: RefCell::default(),
        }
    }

    pub(crate) fn report(&self, at: Position, message: String) {
        self.add(Problem::new(self.place(at), message));
    }

    /// The mistakes, in the order in which they were found.
    pub(crate) fn into_problems(self) -> Vec<Problem> {
        self.problems.into_inner()
    }

    pub(super) fn add(&self, problem: Problem) {
        self.problems.borrow_mut().push(problem);
    }

    pub(super) fn place(&self, at: Position) -> Place {
        let file = match self.origin {
            Origin::File(file) => Some(file.to_owned()),
            Origin::Defaults | Origin::Request => None,
        };
        Place { file, at: Some(at) }
    }
}
