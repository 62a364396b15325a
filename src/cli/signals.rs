//! Requests to stop.

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// Counts SIGTERM and SIGINT. SIGHUP is left alone, so that `nohup` works.
#[derive(Clone)]
pub(super) struct Signals(watch::Receiver<u32>);

impl Signals {
    pub(super) fn listen() -> std::io::Result<Self> {
        let (sender, receiver) = watch::channel(0);
        for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
            let mut stream = signal(kind)?;
            let sender = sender.clone();
            tokio::spawn(async move {
                while stream.recv().await.is_some() {
                    sender.send_modify(|count| *count += 1);
                }
            });
        }
        Ok(Self(receiver))
    }

    /// Completes once `count` signals have come.
    pub(super) async fn nth(&self, count: u32) {
        let mut received = self.0.clone();
        let _ = received.wait_for(|seen| *seen >= count).await;
    }
}
