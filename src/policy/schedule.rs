//! A schedule's slots: the times for which it publishes an event.

use chrono::{DateTime, SubsecRound, Utc};
use chrono_tz::Tz;
use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Year};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// When to publish an event, and what to put in it. It is stored as JSON.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Schedule {
    pub(crate) timing: Timing,
    /// After downtime, the events of at most this many of the latest slots are published. With 1,
    /// the schedule does not catch up.
    pub(crate) max_slots: usize,
    pub(crate) tenant_id: Option<String>,
    pub(crate) aggregate_type: String,
    pub(crate) event_version: i32,
    pub(crate) payload: Box<RawValue>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Timing {
    /// An aligned interval counts from the start of 1970 in UTC. Any other counts from the time at
    /// which the schedule was applied.
    Every { millis: i64, align: bool },
    Cron {
        expression: String,
        timezone: String,
    },
}

pub(crate) struct Slots {
    /// The slots to publish now, oldest first.
    pub(crate) due: Vec<DateTime<Utc>>,
    /// The first slot in the future, if there is one.
    pub(crate) next: Option<DateTime<Utc>>,
}

impl Schedule {
    /// The slots after `last` that are due at `now`, and the next slot. If there is no `last`, only
    /// the current slot is due. `since` is when the schedule got its present timing.
    pub(crate) fn slots(
        &self,
        since: DateTime<Utc>,
        last: Option<DateTime<Utc>>,
        now: DateTime<Utc>,
    ) -> Result<Slots, String> {
        match &self.timing {
            Timing::Every { millis, align } => {
                let origin = if *align { 0 } else { since.timestamp_millis() };
                let interval = (*millis).max(1);
                let slot =
                    |number: i64| DateTime::from_timestamp_millis(origin + number * interval);
                let current = (now.timestamp_millis() - origin).div_euclid(interval);
                let past = (0..=current).rev().map_while(slot);
                Ok(Slots {
                    due: self.due(past, last),
                    next: slot(current + 1),
                })
            }
            Timing::Cron {
                expression,
                timezone: zone,
            } => {
                let cron = cron(expression)?;
                let now = now.trunc_subsecs(0).with_timezone(&timezone(zone)?);
                let next = cron.find_next_occurrence(&now, false).ok();
                let past = cron.iter_from(now, croner::Direction::Backward);
                Ok(Slots {
                    due: self.due(past.map(|slot| slot.to_utc()), last),
                    next: next.map(|slot| slot.to_utc()),
                })
            }
        }
    }

    /// Picks the due slots out of `past`, which runs backwards from the current slot.
    fn due(
        &self,
        past: impl Iterator<Item = DateTime<Utc>>,
        last: Option<DateTime<Utc>>,
    ) -> Vec<DateTime<Utc>> {
        let Some(last) = last else {
            return past.take(1).collect();
        };
        let missed = past.take_while(|slot| *slot > last);
        let mut due: Vec<_> = missed.take(self.max_slots).collect();
        due.reverse();
        due
    }
}

/// Parses a cron expression of five fields, or of six with the seconds first. An expression that
/// never matches is refused.
pub(crate) fn cron(expression: &str) -> Result<Cron, String> {
    let parser = CronParser::builder()
        .year(Year::Disallowed)
        .fixed_time_rule(FixedTimeRule::NoWildcard)
        .build();
    let cron = parser.parse(expression).map_err(|error| {
        format!("{error}; expected MINUTE HOUR DAY MONTH WEEKDAY, such as \"30 2 * * MON-FRI\"")
    })?;
    let mut steps = expression.split_whitespace().filter_map(step_of);
    if steps.any(|step| step > 60) {
        let cause =
            "a step starts over with each hour or minute, so it cannot pass 60; use `every`";
        return Err(cause.to_owned());
    }
    let first = cron.find_next_occurrence(&DateTime::<Utc>::UNIX_EPOCH, true);
    if first.is_err() {
        return Err("no day ever matches it".to_owned());
    }
    Ok(cron)
}

/// The step of a cron field: 15 for `*/15`.
fn step_of(field: &str) -> Option<u32> {
    let (_, step) = field.split_once('/')?;
    step.parse().ok()
}

/// Looks a time zone up by name. Case does not count, and a space may stand for `_`.
pub(crate) fn timezone(name: &str) -> Result<Tz, String> {
    let name = name.replace(' ', "_");
    let mut zones = chrono_tz::TZ_VARIANTS.iter().copied();
    let zone = zones.find(|zone| zone.name().eq_ignore_ascii_case(&name));
    zone.ok_or_else(|| {
        "expected a name from the time zone database, such as Europe/London or UTC".to_owned()
    })
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;

    use super::*;

    fn schedule(timing: Timing, max_slots: usize) -> Schedule {
        let payload = RawValue::NULL.to_owned();
        Schedule {
            timing,
            max_slots,
            tenant_id: None,
            aggregate_type: String::new(),
            event_version: 1,
            payload,
        }
    }

    fn at(text: &str) -> DateTime<Utc> {
        format!("2026-{text}:00Z").parse().unwrap()
    }

    /// The slots of three days, in local time. It also checks that a worker that wakes for each
    /// slot agrees with one that catches up at the end.
    fn three_days(expression: &str, zone: &str, from: &str) -> Vec<String> {
        let timing = Timing::Cron {
            expression: expression.to_owned(),
            timezone: zone.to_owned(),
        };
        let start = at(from);
        let end = start + TimeDelta::days(3);

        let live = schedule(timing.clone(), 1);
        let mut now = start;
        let mut seen = Vec::new();
        while now <= end {
            let last = seen.last().copied().unwrap_or(start);
            let slots = live.slots(start, Some(last), now).unwrap();
            seen.extend(slots.due);
            // The worker also wakes between slots, and is always a little late.
            let wakes_at = slots.next.unwrap().min(now + TimeDelta::minutes(7));
            now = wakes_at + TimeDelta::milliseconds(3);
        }

        let caught_up = schedule(timing, 1000).slots(start, Some(start), end);
        assert_eq!(caught_up.unwrap().due, seen);

        let zone = timezone(zone).unwrap();
        let local =
            |slot: DateTime<Utc>| slot.with_timezone(&zone).format("%d %H:%M%z").to_string();
        seen.into_iter().map(local).collect()
    }

    #[test]
    fn a_daily_time_comes_once_a_day_across_both_changes_of_the_clock() {
        for (expression, zone, from, expected) in [
            (
                "30 1 * * *",
                "America/New_York",
                "03-07T00:00",
                "07 01:30-0500 08 01:30-0500 09 01:30-0400",
            ),
            (
                "30 2 * * *",
                "America/New_York",
                "03-07T00:00",
                "07 02:30-0500 08 03:00-0400 09 02:30-0400",
            ),
            (
                "30 1 * * *",
                "America/New_York",
                "10-31T00:00",
                "31 01:30-0400 01 01:30-0400 02 01:30-0500",
            ),
            (
                "30 2 * * *",
                "America/New_York",
                "10-31T00:00",
                "31 02:30-0400 01 02:30-0500 02 02:30-0500",
            ),
            (
                "30 1 * * *",
                "Europe/London",
                "03-28T00:00",
                "28 01:30+0000 29 02:00+0100 30 01:30+0100",
            ),
            (
                "30 2 * * *",
                "Europe/Berlin",
                "10-24T00:00",
                "24 02:30+0200 25 02:30+0200 26 02:30+0100",
            ),
        ] {
            assert_eq!(three_days(expression, zone, from).join(" "), expected);
        }
        for from in ["03-07T00:01", "10-31T00:01"] {
            assert_eq!(
                three_days("30 1,2 * * *", "America/New_York", from).len(),
                6
            );
            assert_eq!(three_days("30 * * * *", "America/New_York", from).len(), 72);
        }
    }

    #[test]
    fn after_downtime_the_latest_slots_are_due_up_to_the_bound() {
        let due = |timing: &Timing, max_slots, last: Option<&str>| {
            let hourly = schedule(timing.clone(), max_slots);
            let slots = hourly.slots(at("01-01T00:20"), last.map(at), at("01-01T05:10"));
            slots.unwrap().due
        };
        let millis = 3_600_000;
        let aligned = Timing::Every {
            millis,
            align: true,
        };
        let unaligned = Timing::Every {
            millis,
            align: false,
        };
        assert_eq!(due(&aligned, 9, None), [at("01-01T05:00")]);
        assert_eq!(due(&aligned, 1, Some("01-01T01:00")), [at("01-01T05:00")]);
        assert_eq!(
            due(&aligned, 2, Some("01-01T01:00")),
            [at("01-01T04:00"), at("01-01T05:00")]
        );
        assert_eq!(
            due(&unaligned, 9, Some("01-01T02:20")),
            [at("01-01T03:20"), at("01-01T04:20")]
        );
        assert_eq!(due(&aligned, 9, Some("01-01T05:00")).first(), None);
    }
}
