//! Lists that are read a page at a time.

/// Which page is wanted of a list that is in order of id, newest first.
#[derive(Clone, Copy)]
pub(crate) struct Paging {
    /// The page starts below this id. `None` starts it at the newest row.
    pub(crate) before: Option<i64>,
    pub(crate) limit: i64,
}

pub(crate) struct Page<T> {
    pub(crate) rows: Vec<T>,
    /// More rows follow the last of this page.
    pub(crate) has_more: bool,
}

impl<T> Page<T> {
    /// Keeps the first `limit` rows. To learn whether there are more, read at least one extra.
    pub(crate) fn first(mut rows: Vec<T>, limit: i64) -> Self {
        let has_more = rows.len() as i64 > limit;
        rows.truncate(limit as usize);
        Self { rows, has_more }
    }

    /// The row that the next page starts after, if there is a next page.
    pub(crate) fn continues_after(&self) -> Option<&T> {
        if self.has_more {
            self.rows.last()
        } else {
            None
        }
    }
}
