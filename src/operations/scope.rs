//! Whose data a caller may see and change.

use super::{Error, Result};

/// A command always has the scope `Fleet`. A route has the scope of its token.
#[derive(Clone, Copy)]
pub(crate) enum Scope<'a> {
    /// Everything, of every tenant and of none.
    Fleet,
    Tenant(&'a str),
}

impl<'a> Scope<'a> {
    /// The tenant that the caller is confined to.
    pub(crate) fn tenant(self) -> Option<&'a str> {
        match self {
            Self::Fleet => None,
            Self::Tenant(tenant) => Some(tenant),
        }
    }

    /// The tenant to filter by, given the one that the caller asked for. A caller who is confined
    /// to a tenant gets that tenant, and may ask for no other.
    pub(crate) fn tenant_filter(self, asked: Option<String>) -> Result<Option<String>> {
        let Self::Tenant(own) = self else {
            return Ok(asked);
        };
        if asked.is_some_and(|asked| asked != own) {
            return Err(Error::forbidden("this token is of another tenant"));
        }
        Ok(Some(own.to_owned()))
    }

    /// Whether the caller may see what belongs to `owner`, which is a tenant or none.
    pub(crate) fn includes(self, owner: Option<&str>) -> bool {
        match self {
            Self::Fleet => true,
            Self::Tenant(own) => owner == Some(own),
        }
    }
}
