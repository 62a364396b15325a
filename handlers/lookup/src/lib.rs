//! Looks up host names for outboxd's handlers, so that names which hang hold up no other.
//!
//! It uses the system's resolver, because only that knows every way in which a machine finds its
//! hosts: `/etc/hosts`, search domains, NSS modules, and the per-domain servers of a VPN. An
//! asynchronous resolver would need no threads, but it knows only the first two, and it would add
//! much to the time of a build.
//!
//! The price is that a lookup blocks a thread and cannot be cancelled. So each name that is being
//! looked up gets a thread of its own, and `schedule` bounds how many there are. These are not
//! tokio's blocking threads, which are few, are needed for the database and for files, and are
//! waited for when a runtime is dropped.

mod history;
mod limits;
mod schedule;
mod threads;

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::LazyLock;

use limits::Limits;
use threads::Threads;

/// Threads and files belong to the process, so all of its handlers share these.
static THREADS: LazyLock<Threads> = LazyLock::new(|| {
    let ask_system = |host: &str| Ok((host, 0).to_socket_addrs()?.collect());
    Threads::new(Limits::of_process(), ask_system)
});

/// Who chose a host name.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Source {
    /// The operator. Even the first lookup of such a name may use the threads in reserve.
    Configuration,
    /// Anyone else, such as a tenant who has made an endpoint.
    Outside,
}

/// The addresses of `host`, each with the port 0. The caller must set its own time limit.
pub async fn look_up(host: &str, source: Source) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![SocketAddr::new(address, 0)]);
    }
    THREADS.request(host, source).answer().await
}
