//! A real PgBouncer on loopback, in front of the shared PostgreSQL.

use super::cluster::SHARED;
use super::daemon::Daemon;

/// A PgBouncer that runs until this value is dropped.
pub struct Pooler(Daemon);

impl Pooler {
    /// Starts PgBouncer in this `pool_mode`, for one user. It uses its two server connections
    /// round-robin, so a client that relies on its session soon fails.
    pub async fn start(mode: &str, user: &str) -> Self {
        let settings = format!(
            "[databases]\n\
             * = host=127.0.0.1 port={}\n\
             [pgbouncer]\n\
             listen_addr = 127.0.0.1\n\
             listen_port = $PORT\n\
             unix_socket_dir =\n\
             auth_type = trust\n\
             auth_file = users\n\
             pool_mode = {mode}\n\
             default_pool_size = 2\n\
             server_round_robin = 1\n",
            SHARED.port
        );
        let users = format!("\"{user}\" \"\"\n");
        let files = [("pgbouncer.ini", &*settings), ("users", &*users)];
        Self(Daemon::start("pgbouncer -q pgbouncer.ini", &files).await)
    }

    /// The URL with which `user` reaches `database` through the pooler.
    pub fn url(&self, user: &str, database: &str) -> String {
        format!("postgres://{user}@127.0.0.1:{}/{database}", self.0.port)
    }
}
