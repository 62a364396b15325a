//! What the connected role may do.

use super::{Connection, Error, Result};

#[derive(sqlx::FromRow)]
pub(crate) struct Role {
    pub(crate) name: String,
    /// The table that was asked about.
    can_read: bool,
    pub(crate) is_owner: bool,
    /// It may neither claim nor record, so it was not meant for a worker.
    pub(crate) never_delivers: bool,
}

pub(crate) async fn role(connection: &mut Connection) -> Result<Role> {
    inspect(connection, "privileges").await
}

async fn inspect(connection: &mut Connection, table: &str) -> Result<Role> {
    Ok(sqlx::query_as(sql!("access/inspect_role"))
        .bind(table)
        .fetch_one(connection)
        .await?)
}

/// Fails, with the remedy, if the role cannot even read the schema's version.
pub(super) async fn require_any(connection: &mut Connection) -> Result<()> {
    match inspect(connection, "migrations").await? {
        role if role.can_read => Ok(()),
        role => Err(refusal(&role, "access to the schema outboxd", "worker")),
    }
}

/// Fails, with the remedy, unless the role has all of `access`: `worker` or `reader`.
pub(crate) async fn require(connection: &mut Connection, access: &str) -> Result<()> {
    let role = role(connection).await?;
    let missing: Vec<String> = match role.can_read {
        true => {
            sqlx::query_scalar(sql!("access/missing_privileges"))
                .bind(access)
                .fetch_all(connection)
                .await?
        }
        false => vec![format!("the rights of a {access}")],
    };
    let lack = match missing.as_slice() {
        [] => return Ok(()),
        [first, second, _, _, ..] => format!("{first}, {second} and {} more", missing.len() - 2),
        few => few.join(", "),
    };
    Err(refusal(&role, &lack, access))
}

fn refusal(Role { name, .. }: &Role, lack: &str, access: &str) -> Error {
    let grant = format!(
        "SELECT outboxd.grant_access('{}', '{access}')",
        name.replace('\'', "''")
    );
    Error::Schema(format!(
        "the role {name} lacks {lack}; as the schema's owner, run {grant}"
    ))
}
