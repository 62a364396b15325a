//! A receiver whose answers take time, for tests that watch what is in flight.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use axum::http::StatusCode;
use serde_json::Value;
use tokio::net::TcpListener;

pub struct Scripted {
    pub url: String,
}

impl Scripted {
    /// `answer` gets each body and gives the status. It is dropped if the sender hangs up.
    pub async fn start<F: Future<Output = u16> + Send>(
        answer: impl Fn(Value) -> F + Clone + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let handler = move |body: String| async move {
            StatusCode::from_u16(answer(serde_json::from_str(&body).unwrap()).await).unwrap()
        };
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(handler)).into_future());
        Self { url }
    }

    /// Accepts every request after `millis`, and counts how many overlap.
    pub async fn gauged(millis: u64) -> (Self, Arc<Gauge>) {
        Self::gauged_from(0, millis).await
    }

    /// The same, but it answers none until `peak` have overlapped, so a slow sender reaches that too.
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

#[derive(Default)]
pub struct Gauge {
    now: AtomicUsize,
    /// For each request, how many were in flight with it, itself included.
    seen: Mutex<Vec<usize>>,
}

pub struct InFlight(Arc<Gauge>);

impl Gauge {
    pub fn enter(self: &Arc<Self>) -> InFlight {
        self.seen
            .lock()
            .unwrap()
            .push(self.now.fetch_add(1, Ordering::SeqCst) + 1);
        InFlight(Arc::clone(self))
    }

    pub fn seen(&self) -> Vec<usize> {
        self.seen.lock().unwrap().clone()
    }

    pub async fn reaches(&self, peak: usize) {
        while self.peak() < peak {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
    }

    pub fn peak(&self) -> usize {
        self.seen().into_iter().max().unwrap_or(0)
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.now.fetch_sub(1, Ordering::SeqCst);
    }
}
