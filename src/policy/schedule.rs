//! A schedule's slots.

use chrono::{DateTime, SubsecRound, Utc};
use chrono_tz::Tz;
use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Year};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// It is stored as JSON.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Schedule {
    pub(crate) timing: Timing,
    /// How many of the latest slots are emitted after downtime. 1 is no catching up.
    pub(crate) max_slots: usize,
    pub(crate) tenant_id: Option<String>,
    pub(crate) aggregate_type: String,
    pub(crate) event_version: i32,
    pub(crate) payload: Box<RawValue>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Timing {
    /// Counted from 1970 in UTC if it is aligned, and else from when it was applied.
    Every { millis: i64, align: bool },
    Cron {
        expression: String,
        timezone: String,
    },
}

pub(crate) struct Slots {
    /// Oldest first.
    pub(crate) due: Vec<DateTime<Utc>>,
    pub(crate) next: Option<DateTime<Utc>>,
}

impl Schedule {
    /// `since` is when it got this timing, and `last` the slot to go on after. Without one, the current slot is due.
    pub(crate) fn slots(
        &self,
        since: DateTime<Utc>,
        last: Option<DateTime<Utc>>,
        now: DateTime<Utc>,
    ) -> Result<Slots, String> {
        // `past` runs from the current slot backwards.
        let slots = |past: &mut dyn Iterator<Item = DateTime<Utc>>, next| {
            let is_new = |slot: &DateTime<Utc>| Some(*slot) > last;
            let mut due: Vec<_> = past
                .take_while(is_new)
                .take(last.map_or(1, |_| self.max_slots))
                .collect();
            due.reverse();
            Slots { due, next }
        };
        Ok(match &self.timing {
            Timing::Every { millis, align } => {
                let (origin, step) = (
                    if *align { 0 } else { since.timestamp_millis() },
                    (*millis).max(1),
                );
                let current = (now.timestamp_millis() - origin).div_euclid(step);
                let slot = |number: i64| DateTime::from_timestamp_millis(origin + number * step);
                slots(&mut (0..=current).rev().map_while(slot), slot(current + 1))
            }
            Timing::Cron {
                expression,
                timezone: zone,
            } => {
                let (cron, now) = (
                    cron(expression)?,
                    now.trunc_subsecs(0).with_timezone(&timezone(zone)?),
                );
                let next = cron
                    .find_next_occurrence(&now, false)
                    .ok()
                    .map(|slot| slot.to_utc());
                slots(
                    &mut cron
                        .iter_from(now, croner::Direction::Backward)
                        .map(|slot| slot.to_utc()),
                    next,
                )
            }
        })
    }
}

/// Five fields, or six with seconds first. It must have some slot.
pub(crate) fn cron(expression: &str) -> Result<Cron, String> {
    let parser = CronParser::builder()
        .year(Year::Disallowed)
        .fixed_time_rule(FixedTimeRule::NoWildcard)
        .build();
    let expected = |error| {
        format!("{error}; expected MINUTE HOUR DAY MONTH WEEKDAY, such as \"30 2 * * MON-FRI\"")
    };
    let cron = parser.parse(expression).map_err(expected)?;
    let mut steps = expression
        .split_whitespace()
        .filter_map(|field| field.split_once('/')?.1.parse::<u32>().ok());
    if steps.any(|step| step > 60) {
        return Err(
            "a step starts over with each hour or minute, so it cannot pass 60; use `every`"
                .to_owned(),
        );
    }
    cron.find_next_occurrence(&DateTime::<Utc>::UNIX_EPOCH, true)
        .map_err(|_| "no day ever matches it")?;
    Ok(cron)
}

pub(crate) fn timezone(name: &str) -> Result<Tz, String> {
    let zone = chrono_tz::TZ_VARIANTS
        .iter()
        .find(|zone| zone.name().eq_ignore_ascii_case(&name.replace(' ', "_")));
    zone.copied().ok_or_else(|| {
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

    /// The slots of three days, in local time. A worker that wakes for each and one that catches up must agree.
    fn three_days(expression: &str, zone: &str, from: &str) -> Vec<String> {
        let timing = Timing::Cron {
            expression: expression.to_owned(),
            timezone: zone.to_owned(),
        };
        let (start, end) = (at(from), at(from) + TimeDelta::days(3));
        let (live, mut now, mut seen) = (schedule(timing.clone(), 1), start, Vec::new());
        while now <= end {
            let slots = live
                .slots(start, seen.last().copied().or(Some(start)), now)
                .unwrap();
            seen.extend(slots.due);
            now = slots.next.unwrap().min(now + TimeDelta::minutes(7)) + TimeDelta::milliseconds(3);
        }
        assert_eq!(
            schedule(timing, 1000)
                .slots(start, Some(start), end)
                .unwrap()
                .due,
            seen
        );
        seen.iter()
            .map(|slot| {
                slot.with_timezone(&timezone(zone).unwrap())
                    .format("%d %H:%M%z")
                    .to_string()
            })
            .collect()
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
        let due = |align, max_slots, last: Option<&str>| {
            let hourly = schedule(
                Timing::Every {
                    millis: 3_600_000,
                    align,
                },
                max_slots,
            );
            hourly
                .slots(at("01-01T00:20"), last.map(at), at("01-01T05:10"))
                .unwrap()
                .due
        };
        assert_eq!(due(true, 9, None), [at("01-01T05:00")]);
        assert_eq!(due(true, 1, Some("01-01T01:00")), [at("01-01T05:00")]);
        assert_eq!(
            due(true, 2, Some("01-01T01:00")),
            [at("01-01T04:00"), at("01-01T05:00")]
        );
        assert_eq!(
            due(false, 9, Some("01-01T02:20")),
            [at("01-01T03:20"), at("01-01T04:20")]
        );
        assert!(due(true, 9, Some("01-01T05:00")).is_empty());
    }
}
