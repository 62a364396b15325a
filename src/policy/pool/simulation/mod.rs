//! Seeded simulations of a schedule. `OUTBOXD_TEST_SEED` chooses other runs.
//!
//! Times here are made up, so a bound on one holds on any machine.

mod chaos;
mod database;
mod isolation;
mod world;

use std::time::Duration;

fn first_seed() -> u64 {
    let seed = std::env::var("OUTBOXD_TEST_SEED");
    seed.map_or(1, |text| text.parse().unwrap())
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}
