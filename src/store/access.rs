//! What the connected role may do.

use super::{Connection, Error, Result};

/// A set of rights that `outboxd.grant_access` grants.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Worker,
    Reader,
}

impl Access {
    /// Its name in SQL.
    fn name(self) -> &'static str {
        match self {
            Self::Worker => "worker",
            Self::Reader => "reader",
        }
    }
}

/// The role that a connection runs as.
#[derive(sqlx::FromRow)]
pub(crate) struct Role {
    pub(crate) name: String,
    /// The role may read the table that `inspect` asked about.
    can_read: bool,
    pub(crate) is_owner: bool,
    /// The role may neither claim nor record, so it was not meant for a worker.
    pub(crate) never_delivers: bool,
}

pub(crate) async fn role(connection: &mut Connection) -> Result<Role> {
    inspect(connection, "privileges").await
}

async fn inspect(connection: &mut Connection, table: &str) -> Result<Role> {
    let query = sqlx::query_as(sql!("access/inspect_role")).bind(table);
    Ok(query.fetch_one(connection).await?)
}

/// Fails, with the remedy, if the role cannot even read the schema's version.
pub(super) async fn require_any(connection: &mut Connection) -> Result<()> {
    let role = inspect(connection, "migrations").await?;
    if role.can_read {
        return Ok(());
    }
    Err(refusal(
        &role,
        "access to the schema outboxd",
        Access::Worker,
    ))
}

/// Fails, with the remedy, unless the role has every right of `access`.
pub(crate) async fn require(connection: &mut Connection, access: Access) -> Result<()> {
    let role = role(connection).await?;
    if !role.can_read {
        let lack = format!("the rights of a {}", access.name());
        return Err(refusal(&role, &lack, access));
    }
    let missing: Vec<String> = sqlx::query_scalar(sql!("access/missing_privileges"))
        .bind(access.name())
        .fetch_all(connection)
        .await?;
    let lack = match missing.as_slice() {
        [] => return Ok(()),
        [first, second, rest @ ..] if rest.len() > 1 => {
            format!("{first}, {second} and {} more", rest.len())
        }
        few => few.join(", "),
    };
    Err(refusal(&role, &lack, access))
}

fn refusal(role: &Role, lack: &str, access: Access) -> Error {
    let name = &role.name;
    let quoted_name = name.replace('\'', "''");
    let access = access.name();
    let grant = format!("SELECT outboxd.grant_access('{quoted_name}', '{access}')");
    Error::Schema(format!(
        "the role {name} lacks {lack}; as the schema's owner, run {grant}"
    ))
}
