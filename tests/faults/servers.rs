//! The primary, its synchronous standby, and the address that follows the primary.

use std::time::Duration;

use sqlx::{Connection, Executor, PgConnection};

use crate::support::cluster::Cluster;
use crate::support::{Proxy, eventually};

pub struct Servers {
    pub primary: Cluster,
    standby: Cluster,
    pub address: Proxy,
    /// The old primaries that are still up.
    demoted: Vec<Cluster>,
}

impl Servers {
    pub async fn start() -> Self {
        let primary = Cluster::start();
        Self {
            standby: synchronous_standby(&primary).await,
            address: Proxy::to(primary.port).await,
            primary,
            demoted: Vec::new(),
        }
    }

    pub fn crash_and_recover(&self) {
        self.primary.crash();
        self.primary.up();
    }

    pub async fn fail_over(&mut self) {
        self.primary.crash();
        self.promote().await;
        self.address.point_at(self.primary.port);
    }

    /// The old primary stays up, read-only, and the address moves only 4 s later.
    pub async fn switch_over(&mut self) {
        self.primary.demote();
        let mut admin = admin(&self.primary).await;
        let is_quiet = "SELECT current_setting('transaction_read_only')::boolean
                               AND NOT EXISTS (SELECT FROM pg_stat_activity WHERE backend_xid IS NOT NULL)";
        eventually("the last write has ended", async || {
            sqlx::query_scalar(is_quiet)
                .fetch_one(&mut admin)
                .await
                .unwrap()
        })
        .await;
        let old = self.promote().await;
        self.demoted.push(old);
        tokio::time::sleep(Duration::from_secs(4)).await;
        self.address.point_at(self.primary.port);
    }

    /// Makes the standby the primary, gives it a standby of its own, and returns the old primary.
    async fn promote(&mut self) -> Cluster {
        self.standby.promote();
        let next = synchronous_standby(&self.standby).await;
        let primary = std::mem::replace(&mut self.standby, next);
        std::mem::replace(&mut self.primary, primary)
    }
}

async fn admin(cluster: &Cluster) -> PgConnection {
    PgConnection::connect(&cluster.url("admin", "postgres"))
        .await
        .unwrap()
}

async fn synchronous_standby(primary: &Cluster) -> Cluster {
    let standby = primary.standby();
    let mut admin = admin(primary).await;
    admin
        .execute("ALTER SYSTEM SET synchronous_standby_names = '*'")
        .await
        .unwrap();
    admin.execute("SELECT pg_reload_conf()").await.unwrap();
    let is_in_step = "SELECT EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')";
    eventually("the standby is synchronous", async || {
        sqlx::query_scalar(is_in_step)
            .fetch_one(&mut admin)
            .await
            .unwrap()
    })
    .await;
    standby
}
