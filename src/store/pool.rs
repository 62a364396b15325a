//! A few sessions that the API's requests share.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::session::{DEADLINE, Session, open};
use super::{Connection, Error, Result};
use crate::config::DatabaseUrl;
use crate::policy::failover::Generation;

/// The longest wait for a free slot, and then again for a working session.
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(5);
/// A session that has been idle for this long is pinged before it is used.
const PING_AFTER: Duration = Duration::from_secs(1);

/// Opens sessions as they are needed, up to a fixed number.
pub(crate) struct Pool {
    url: DatabaseUrl,
    purpose: &'static str,
    /// One slot for each session that may be in use at a time.
    slots: Arc<Semaphore>,
    /// The most recently used session is last.
    idle: Mutex<Vec<IdleSession>>,
}

struct IdleSession {
    session: Session,
    generation: Generation,
    since: Instant,
}

/// A session with its slot.
///
/// A request is dropped when its client leaves, but its statement goes on in the server, for example
/// to wait for a lock. If the slot were free meanwhile, each impatient client would leave one more
/// server process behind. So dropping this frees the slot only once the statement has ended.
struct InUse(Option<(Session, OwnedSemaphorePermit)>);

impl Drop for InUse {
    fn drop(&mut self) {
        if let Some((session, slot)) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(async move {
                session.close_when_idle().await;
                drop(slot);
            });
        }
    }
}

impl Pool {
    pub(crate) fn new(url: &DatabaseUrl, purpose: &'static str, size: usize) -> Self {
        Self {
            url: url.clone(),
            purpose,
            slots: Arc::new(Semaphore::new(size)),
            idle: Mutex::default(),
        }
    }

    /// Runs `work` as [`Session::run`] does. The session is kept for reuse, unless it may be broken
    /// or may still be running a statement.
    pub(crate) async fn run<T>(
        &self,
        work: impl AsyncFnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let too_slow = || Error::Deadline(ACQUIRE_TIMEOUT);
        let slot = timeout(ACQUIRE_TIMEOUT, Arc::clone(&self.slots).acquire_owned()).await;
        let slot = slot.ok().and_then(|slot| slot.ok()).ok_or_else(too_slow)?;
        let session = timeout(ACQUIRE_TIMEOUT, self.session()).await;
        let (session, generation) = session.map_err(|_| too_slow())??;
        let mut in_use = InUse(None);
        let (session, _) = in_use.0.insert((session, slot));
        let outcome = timeout(DEADLINE, session.run(work))
            .await
            .map_err(|_| Error::Deadline(DEADLINE))?;
        let is_reusable = match &outcome {
            Ok(_) => true,
            // The driver sends the rollback of a dropped transaction only with its next exchange.
            // The ping is that exchange, so an idle session holds no locks.
            Err(error) => error.is_about_data() && session.is_alive().await,
        };
        if is_reusable
            && let Some(generation) = generation
            && let Some((session, _slot)) = in_use.0.take()
        {
            self.idle().push(IdleSession {
                session,
                generation,
                since: Instant::now(),
            });
        }
        outcome
    }

    /// An idle session that still works, or else a new one. One to a read-only server has no
    /// generation, and serves only one request.
    async fn session(&self) -> Result<(Session, Option<Generation>)> {
        loop {
            let last_used = self.idle().pop();
            let Some(mut idle) = last_used else {
                let mut session = open(&self.url, self.purpose, Some(DEADLINE)).await?;
                let generation = session.generation(&self.url).await?;
                return Ok((session, generation));
            };
            if idle.generation == self.url.server().generation()
                && (idle.since.elapsed() < PING_AFTER || idle.session.is_alive().await)
            {
                return Ok((idle.session, Some(idle.generation)));
            }
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<IdleSession>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
