//! Accepting connections.

use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use nix::sys::resource::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_io_timeout::TimeoutWriter;

use super::Api;
use super::router::router;

/// A connection that sends no request for this long is closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection whose client reads nothing of a response for this long is closed.
const WRITE_TIMEOUT: Duration = Duration::from_secs(20);
/// The wait after `accept` has failed, as it does while the process is out of file descriptors.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);
const MAX_BUFFER_BYTES: usize = 64 << 10;

/// Serves until the future is dropped, which closes every connection.
pub(crate) async fn serve(listener: TcpListener, api: Api) {
    let routes = router(api);
    let max_connections = max_connections();
    let mut connections = JoinSet::new();
    loop {
        let has_room = connections.len() < max_connections;
        tokio::select! {
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if has_room => match accepted {
                Ok((stream, _)) => {
                    connections.spawn(serve_connection(stream, routes.clone()));
                }
                Err(_) => tokio::time::sleep(ACCEPT_RETRY_DELAY).await,
            },
        }
    }
}

/// Clients get an eighth of the process's file descriptors, because deliveries need the rest.
fn max_connections() -> usize {
    match getrlimit(Resource::RLIMIT_NOFILE) {
        Ok((soft, _hard)) => (soft / 8).clamp(4, 1024) as usize,
        Err(_) => 128,
    }
}

fn serve_connection(stream: TcpStream, routes: Router) -> impl Future<Output = hyper::Result<()>> {
    let _ = stream.set_nodelay(true);
    let mut stream = TimeoutWriter::new(stream);
    stream.set_timeout(Some(WRITE_TIMEOUT));
    hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(MAX_BUFFER_BYTES)
        .serve_connection(
            TokioIo::new(Box::pin(stream)),
            TowerToHyperService::new(routes),
        )
}
