//! `retry`, wherever it stands: at the top, in a destination, in a subscription or in a step.

use std::time::Duration;

use super::reader::Field;
use super::values::{self, YEAR};
use crate::policy::retry::{RetryOverride, RetryPolicy};

/// Reads the keys that are set. Without a `field`, nothing is overridden.
pub(super) fn read(field: Option<&Field<'_>>) -> RetryOverride {
    let Some(field) = field else {
        return RetryOverride::default();
    };
    let section = field.section(&["max_attempts", "initial", "multiplier", "max", "jitter"]);
    let wait = |text: &str| values::duration(text, Duration::from_millis(1)..=YEAR);
    RetryOverride {
        max_attempts: section.parse("max_attempts", |text| {
            values::whole(text, 1..=i32::MAX.into())
        }),
        initial: section.parse("initial", wait),
        multiplier: section.parse("multiplier", |text| {
            values::decimal(text, 1.0..=RetryPolicy::MAX_MULTIPLIER)
        }),
        max: section.parse("max", wait),
        jitter: section.parse("jitter", |text| values::decimal(text, 0.0..=1.0)),
    }
}
