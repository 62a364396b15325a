//! The renewer renews a pool's leases, three times in the length of a lease.
//!
//! It owns a connection that nothing else can block. If it dies, its pool dies too.

use std::time::{Duration, Instant};

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::context::PoolContext;
use super::messages::Step;
use crate::store::{Connection, Link, outcomes};

pub(super) struct Renewer;

pub(super) struct Renew;

pub(super) struct State {
    pool: PoolContext,
    link: Link,
}

impl Actor for Renewer {
    type Msg = Renew;
    type State = State;
    type Arguments = PoolContext;

    async fn pre_start(
        &self,
        myself: ActorRef<Renew>,
        pool: PoolContext,
    ) -> Result<State, ActorProcessingErr> {
        myself.cast(Renew)?;
        // A silent connection is given up while there is still time to renew on another.
        let link = pool.link("renewer").with_deadline(pool.lease() / 3);
        Ok(State { pool, link })
    }

    async fn handle(&self, myself: ActorRef<Renew>, _: Renew, state: &mut State) -> Step {
        let pause = state.renew().await;
        myself.send_after(pause, || Renew);
        Ok(())
    }
}

impl State {
    /// Renews every held lease, and returns the time until the next renewal.
    async fn renew(&mut self) -> Duration {
        let length = self.pool.lease();
        let started = Instant::now();
        let leases = self.pool.leases.all();
        let mut renewed = Vec::new();
        if !leases.is_empty() {
            let renew = async |db: &mut Connection| outcomes::renew(db, &leases, length).await;
            renewed = self.link.run(renew).await.unwrap_or_default();
        }
        let earliest_end = self.pool.leases.mark_renewed(&renewed, started + length);

        // A lease that is still held and was not renewed is tried again soon, before it is in
        // danger of expiring.
        let is_any_missed = earliest_end.is_some_and(|end| end < started + length * 3 / 4);
        if is_any_missed {
            self.link.retry_delay().clamp(length / 30, length / 10)
        } else {
            (length / 3).saturating_sub(started.elapsed())
        }
    }
}
