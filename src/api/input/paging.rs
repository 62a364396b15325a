//! The parameters that ask for a page of a list, and the field that ends one.

use serde::{Deserialize, Serialize};

use crate::api::Problem;

const DEFAULT_LIMIT: i64 = 100;
const MAX_LIMIT: i64 = 1000;

/// The size of the page that was asked for.
pub(in crate::api) fn limit(asked: Option<i64>) -> Result<i64, Problem> {
    let limit = asked.unwrap_or(DEFAULT_LIMIT);
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(Problem::invalid("limit: expected 1 to 1000"));
    }
    Ok(limit)
}

/// A page of things that have names.
#[derive(Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(in crate::api) struct ByName {
    /// The last name of the page before.
    #[serde(default)]
    pub(in crate::api) after: String,
    #[param(minimum = 1, maximum = 1000)]
    pub(in crate::api) limit: Option<i64>,
    pub(in crate::api) tenant_id: Option<String>,
}

/// How a page ends.
#[derive(Serialize, utoipa::ToSchema)]
pub(in crate::api) struct More {
    /// If so, ask again from the last id or name of this page.
    pub(in crate::api) has_more: bool,
}

/// Keeps the first `limit` rows. To learn whether there are more, read at least one extra.
pub(in crate::api) fn cut<T>(rows: &mut Vec<T>, limit: i64) -> More {
    let has_more = rows.len() as i64 > limit;
    rows.truncate(limit as usize);
    More { has_more }
}

/// Declares the body of a response that is one page: a list under a name, and `has_more`.
macro_rules! page {
    ($name:ident { $field:ident: $row:ty }) => {
        #[derive(serde::Serialize, utoipa::ToSchema)]
        pub(super) struct $name {
            $field: Vec<$row>,
            #[serde(flatten)]
            more: super::input::More,
        }

        impl From<crate::operations::Page<$row>> for $name {
            fn from(page: crate::operations::Page<$row>) -> Self {
                Self {
                    $field: page.rows,
                    more: super::input::More {
                        has_more: page.has_more,
                    },
                }
            }
        }
    };
}
pub(in crate::api) use page;
