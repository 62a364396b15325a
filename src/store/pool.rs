//! A few sessions that requests share.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::session::{DEADLINE, Session, open};
use super::{Connection, Error, Result};
use crate::config::DatabaseUrl;

/// For a session to come free.
const PATIENCE: Duration = Duration::from_secs(5);
/// A session that has lain idle this long is first asked whether it lives.
const TRUSTED_FOR: Duration = Duration::from_secs(1);

pub(crate) struct Pool {
    url: DatabaseUrl,
    purpose: &'static str,
    turns: Semaphore,
    /// The last used is last.
    idle: Mutex<Vec<(Session, Instant)>>,
}

impl Pool {
    pub(crate) fn new(url: &DatabaseUrl, purpose: &'static str, size: usize) -> Self {
        Self {
            url: url.clone(),
            purpose,
            turns: Semaphore::new(size),
            idle: Mutex::default(),
        }
    }

    /// As `Session::run`. A session is kept unless it may be broken, or still at work.
    pub(crate) async fn run<T>(
        &self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let _turn = timeout(PATIENCE, self.turns.acquire())
            .await
            .map_err(|_| Error::Deadline(PATIENCE))?;
        let mut session = timeout(PATIENCE, self.session())
            .await
            .map_err(|_| Error::Deadline(PATIENCE))??;
        let outcome = timeout(DEADLINE, session.run(work))
            .await
            .map_err(|_| Error::Deadline(DEADLINE))?;
        // The driver sends the rollback of a dropped transaction only with its next exchange.
        let is_sound = match &outcome {
            Ok(_) => true,
            Err(error) => error.is_about_data() && session.is_alive().await,
        };
        if is_sound {
            self.idle
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .push((session, Instant::now()));
        }
        outcome
    }

    async fn session(&self) -> Result<Session> {
        loop {
            let idle = self
                .idle
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .pop();
            let Some((mut session, since)) = idle else {
                return open(&self.url, self.purpose, Some(DEADLINE)).await;
            };
            if since.elapsed() < TRUSTED_FOR || session.is_alive().await {
                return Ok(session);
            }
        }
    }
}
