//! A receiver whose answers take time, for tests that watch what is in flight.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use axum::http::StatusCode;
use serde_json::Value;
use tokio::net::TcpListener;

/// An HTTP server that answers each request when an async function returns.
pub struct Scripted {
    pub url: String,
}

impl Scripted {
    /// `answer` gets each body and returns the status. Its future is dropped if the sender hangs
    /// up.
    pub async fn start<F: Future<Output = u16> + Send>(
        answer: impl Fn(Value) -> F + Clone + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let handler = move |body: String| async move {
            let status = answer(serde_json::from_str(&body).unwrap()).await;
            StatusCode::from_u16(status).unwrap()
        };
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(handler)).into_future());
        Self { url }
    }

    /// Accepts every request after `millis`, and counts how many overlap.
    pub async fn gauged(millis: u64) -> (Self, Arc<Gauge>) {
        Self::gauged_from(0, millis).await
    }

    /// Like `gauged`, but answers no request until `peak` of them have overlapped, so that a slow
    /// sender reaches that peak too.
    pub async fn gauged_from(peak: usize, millis: u64) -> (Self, Arc<Gauge>) {
        let gauge = Arc::new(Gauge::default());
        let counter = Arc::clone(&gauge);
        let answer = move |_| {
            let in_flight = counter.enter();
            async move {
                in_flight.0.reaches(peak).await;
                tokio::time::sleep(std::time::Duration::from_millis(millis)).await;
                drop(in_flight);
                200
            }
        };
        (Self::start(answer).await, gauge)
    }
}

/// Counts how many requests are in flight together.
#[derive(Default)]
pub struct Gauge {
    now: AtomicUsize,
    /// For each request, how many were in flight with it, itself included.
    seen: Mutex<Vec<usize>>,
}

/// One request, which its gauge counts until this value is dropped.
pub struct InFlight(Arc<Gauge>);

impl Gauge {
    /// Counts one more request as in flight.
    pub fn enter(self: &Arc<Self>) -> InFlight {
        let mut seen = self.seen.lock().unwrap();
        seen.push(self.now.fetch_add(1, Ordering::SeqCst) + 1);
        InFlight(Arc::clone(self))
    }

    /// For each request so far, how many were in flight when it arrived, itself included.
    pub fn seen(&self) -> Vec<usize> {
        self.seen.lock().unwrap().clone()
    }

    /// Waits until `peak` requests have been in flight together.
    pub async fn reaches(&self, peak: usize) {
        while self.peak() < peak {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    }

    /// The most requests that have been in flight together.
    pub fn peak(&self) -> usize {
        self.seen().into_iter().max().unwrap_or(0)
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.now.fetch_sub(1, Ordering::SeqCst);
    }
}
