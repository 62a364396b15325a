//! Pausing and resuming pools and destinations.

use super::{Error, Result, Scope};
use crate::config::nearest;
use crate::store::controls::{self, Search};
pub(crate) use crate::store::controls::{Kind, Pausable};
use crate::store::{Connection, endpoints};

/// An unknown name is compared with the known ones only if there are fewer than this.
const MAX_COMPARED: usize = 5000;

/// A pool or a destination, as an operator named it.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    /// `None` if it may be either.
    pub(crate) kind: Option<Kind>,
    /// A destination may be named in short, as `billing` for `webhook:billing`.
    pub(crate) text: &'a str,
}

pub(crate) struct Switched {
    pub(crate) target: Pausable,
    /// False if the target already was as it was asked to be.
    pub(crate) has_changed: bool,
}

/// Stops delivery on every worker. This takes no scope, because no tenant may pause.
pub(crate) async fn pause(db: &mut Connection, name: Name<'_>) -> Result<Switched> {
    let target = find(db, Scope::Fleet, name).await?;
    let has_changed = controls::pause(db, &target).await?;
    Ok(Switched {
        target,
        has_changed,
    })
}

/// Lifts a pause, and enables a destination that is disabled or throttled. A tenant may enable its
/// own endpoints, but may not lift a pause.
pub(crate) async fn resume(
    db: &mut Connection,
    scope: Scope<'_>,
    name: Name<'_>,
) -> Result<Switched> {
    let target = find(db, scope, name).await?;
    if scope.tenant().is_some() && controls::is_paused(db, &target.name).await? {
        return Err(Error::forbidden("an operator has paused it"));
    }
    let has_changed = controls::resume(db, &target).await?;
    Ok(Switched {
        target,
        has_changed,
    })
}

/// The one pool or destination that has this name.
async fn find(db: &mut Connection, scope: Scope<'_>, name: Name<'_>) -> Result<Pausable> {
    let mut candidates = match scope {
        Scope::Tenant(tenant) => endpoints_of(db, tenant).await?,
        Scope::Fleet => candidates_in_fleet(db, name).await?,
    };
    candidates.retain(|candidate| name.allows_kind_of(candidate));
    let (mut matches, others): (Vec<_>, Vec<_>) = candidates
        .into_iter()
        .partition(|candidate| name.matches(candidate));

    if matches.len() > 1 {
        let name = name.text.to_owned();
        return Err(Error::Ambiguous { name, matches });
    }
    matches.pop().ok_or_else(|| name.unknown_among(&others))
}

/// A destination that was removed may still have a backlog. The queue is searched only for a name
/// that nothing else has. If nothing has the name, this gives those that might have been meant.
async fn candidates_in_fleet(db: &mut Connection, name: Name<'_>) -> Result<Vec<Pausable>> {
    // No name has a NUL, and PostgreSQL would refuse to look for one.
    if !name.text.contains('\0') {
        for search in [Search::Defined, Search::DefinedOrQueued] {
            let candidates = controls::list_near(db, name.text, search).await?;
            if candidates.iter().any(|candidate| name.matches(candidate)) {
                return Ok(candidates);
            }
        }
    }
    Ok(controls::list(db, MAX_COMPARED as i64).await?)
}

/// The destinations of a tenant's own endpoints.
pub(super) async fn endpoints_of(db: &mut Connection, tenant: &str) -> Result<Vec<Pausable>> {
    let rows = endpoints::list(db, None, Some(tenant), "", i64::MAX).await?;
    let destinations = rows.into_iter().map(|row| Pausable {
        kind: Kind::Destination,
        name: format!("webhook:{}", row.name),
    });
    Ok(destinations.collect())
}

impl Name<'_> {
    fn allows_kind_of(self, candidate: &Pausable) -> bool {
        self.kind.is_none_or(|kind| kind == candidate.kind)
    }

    fn matches(self, candidate: &Pausable) -> bool {
        self.allows_kind_of(candidate) && candidate.is_named(self.text)
    }

    fn unknown_among(self, known: &[Pausable]) -> Error {
        let kind = self.kind.map_or("pool or destination", Kind::name);
        let suggestion = if known.len() < MAX_COMPARED {
            nearest(self.text, known.iter().map(Pausable::short_name))
        } else {
            "it knows too many to list them here".to_owned()
        };
        let message = format!("the database knows no {kind} `{}`; {suggestion}", self.text);
        Error::NotFound { kind, message }
    }
}
