//! Renews a pool's leases, on a connection that nothing else can block.

use std::time::Instant;

use ractor::{Actor, ActorProcessingErr, ActorRef};

use super::context::PoolContext;
use super::messages::Step;
use crate::store::claims::Lease;
use crate::store::{Link, outcomes};

pub(super) struct Renewer;

pub(super) struct Renew;

impl Actor for Renewer {
    type Msg = Renew;
    type State = (PoolContext, Link);
    type Arguments = PoolContext;

    async fn pre_start(
        &self,
        myself: ActorRef<Renew>,
        pool: PoolContext,
    ) -> Result<Self::State, ActorProcessingErr> {
        myself.cast(Renew)?;
        // A silent connection is given up while there is still time to renew on another.
        let link = pool
            .link("renewer")
            .with_deadline(pool.context.settings.lease / 3);
        Ok((pool, link))
    }

    async fn handle(
        &self,
        myself: ActorRef<Renew>,
        _: Renew,
        (pool, link): &mut Self::State,
    ) -> Step {
        let (lease, started) = (pool.context.settings.lease, Instant::now());
        let leases: Vec<Lease> = pool.held.lock().keys().copied().collect();
        let renewed = match leases.is_empty() {
            true => Vec::new(),
            false => link
                .run(async |db| outcomes::renew(db, &leases, lease).await)
                .await
                .unwrap_or_default(),
        };
        let mut held = pool.held.lock();
        for renewed in &renewed {
            held.entry(*renewed)
                .and_modify(|until| *until = started + lease);
        }
        // One that was missed, and is not settled meanwhile, is tried again before it is in danger.
        let is_any_missed = held.values().any(|until| *until < started + lease * 3 / 4);
        let pause = if is_any_missed {
            link.retry_delay().max(lease / 30).min(lease / 10)
        } else {
            (lease / 3).saturating_sub(started.elapsed())
        };
        myself.send_after(pause, || Renew);
        Ok(())
    }
}
