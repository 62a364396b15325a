//! Single values as people write them. An error says what is accepted, and an ambiguous value is
//! never guessed.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime, Utc};

use super::problem::nearest;
use crate::policy::limits::Rate;
use crate::policy::names::Destination;

pub(crate) const DAY: Duration = Duration::from_secs(86_400);
pub(crate) const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// `30s`, `30 s`, `1h30m`, `1.5 hours`.
pub(crate) fn duration(text: &str, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    // Text that is pasted from a document may hold no-break spaces.
    let text = text.replace(['\u{a0}', '\u{202f}'], " ");
    refuse_ambiguous_duration(&text)?;
    refuse_separators(&text)?;
    let duration = humantime::parse_duration(&text.to_lowercase())
        .map_err(|_| "expected a duration such as 500ms, 30s, 5m, 1h30m or 7d")?;
    if !range.contains(&duration) {
        let shortest = describe_limit(*range.start());
        let longest = describe_limit(*range.end());
        return Err(format!("expected a duration from {shortest} to {longest}"));
    }
    Ok(duration)
}

fn refuse_ambiguous_duration(text: &str) -> Result<(), String> {
    if text != "0" && text.parse::<f64>().is_ok_and(f64::is_finite) {
        return Err(format!(
            "it has no unit; write {text}s, {text}ms, {text}m or {text}h"
        ));
    }
    let units = || text.split(|c: char| !c.is_alphabetic());
    let cause = if units().any(|unit| unit == "M") {
        "M is ambiguous (minutes or months); write m for minutes, or a number of days"
    } else if units().any(|unit| unit.to_lowercase().starts_with("mo")) {
        "months differ in length; write a number of days, such as 30d"
    } else if text.contains(':') {
        "a time with a colon is ambiguous (hours or minutes first); write it as 1h30m or 1m30s"
    } else {
        return Ok(());
    };
    Err(cause.to_owned())
}

/// A long limit is given in days, because `humantime` would give it in months, which are refused.
fn describe_limit(limit: Duration) -> String {
    match limit.as_secs() / DAY.as_secs() {
        0 => humantime::format_duration(limit).to_string(),
        days => format!("{days}d"),
    }
}

/// `1000`, `1_000`, `1000.0`.
pub(crate) fn whole<T: TryFrom<i64>>(text: &str, range: RangeInclusive<i64>) -> Result<T, String> {
    refuse_separators(text)?;
    if text.len() > 1 && text.starts_with('0') && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("a leading zero is ambiguous (octal or decimal); leave it out".to_owned());
    }
    let digits = text.strip_suffix(".0").unwrap_or(text).replace('_', "");
    if let Ok(number) = digits.parse::<i64>()
        && range.contains(&number)
        && let Ok(number) = T::try_from(number)
    {
        return Ok(number);
    }
    let (least, most) = range.into_inner();
    Err(format!("expected a whole number from {least} to {most}"))
}

/// `0.2`, or `20%`.
pub(crate) fn decimal(text: &str, range: RangeInclusive<f64>) -> Result<f64, String> {
    if text.contains(',') {
        let cause = "a comma is ambiguous (decimals or thousands); write decimals with a point";
        return Err(cause.to_owned());
    }
    let number = match text.strip_suffix('%') {
        Some(digits) => digits
            .trim_end()
            .parse::<f64>()
            .map(|percent| percent / 100.0),
        None => text.parse(),
    };
    if let Ok(number) = number
        && range.contains(&number)
    {
        return Ok(number);
    }
    let (least, most) = range.into_inner();
    Err(format!("expected a number from {least} to {most}"))
}

/// `50/s`, `600 per minute`, `10/5s`.
pub(crate) fn rate(text: &str) -> Result<Rate, String> {
    const EXPECTED: &str = "expected a count above 0 per a time, such as 50/s, 600/min or 10/5s";
    let Some((count, period)) = text.split_once('/').or_else(|| text.split_once(" per ")) else {
        if positive(text).is_some() {
            return Err(format!("it has no time; write {text}/s or {text}/min"));
        }
        return Err(EXPECTED.to_owned());
    };
    let count = count.trim();
    refuse_separators(count)?;
    let count = positive(&count.replace('_', "")).ok_or(EXPECTED)?;
    let period = rate_period(period.trim())?;
    match Duration::try_from_secs_f64(period.as_secs_f64() / count) {
        Ok(gap) if (Duration::from_micros(1)..=DAY).contains(&gap) => Ok(Rate { gap }),
        _ => Err("expected a rate from 1/d to 1000000/s".to_owned()),
    }
}

fn positive(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number| *number > 0.0)
}

/// A unit alone, as in `50/s`, means one of that unit.
fn rate_period(text: &str) -> Result<Duration, String> {
    let one = if text.starts_with(char::is_alphabetic) {
        "1"
    } else {
        ""
    };
    duration(&format!("{one}{text}"), Duration::from_millis(1)..=YEAR)
}

/// Refuses `1,5` and `1.500`, which mean different numbers in different countries.
fn refuse_separators(text: &str) -> Result<(), String> {
    if text.contains(',') || could_group_thousands(text) {
        let cause = "its separator is ambiguous (decimals or thousands); write 1500 or 1.5";
        return Err(cause.to_owned());
    }
    Ok(())
}

/// Whether the text has 1 to 999 before a point, and exactly three digits after it.
fn could_group_thousands(text: &str) -> bool {
    let Some((before, after)) = text.split_once('.') else {
        return false;
    };
    let digits_after = after.bytes().take_while(u8::is_ascii_digit).count();
    matches!(before.parse::<u16>(), Ok(1..1000)) && digits_after == 3
}

pub(crate) fn boolean(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("expected true or false".to_owned()),
    }
}

/// Where to listen: `127.0.0.1:8080`, `[::]:8080`, `localhost:8080`, or `:8080` for every IPv4
/// address.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    let spelt_out = match text.rsplit_once(':') {
        Some(("", port)) => format!("0.0.0.0:{port}"),
        Some((host, port)) if host.eq_ignore_ascii_case("localhost") => format!("127.0.0.1:{port}"),
        _ => text.to_owned(),
    };
    if let Ok(address) = spelt_out.parse() {
        return Ok(address);
    }
    if let Ok(port) = text.parse::<u16>() {
        return Err(format!(
            "it has no address; write 127.0.0.1:{port} for this machine alone, \
             or 0.0.0.0:{port} for all"
        ));
    }
    Err("expected an IP address and a port, such as 127.0.0.1:8080 or [::]:8080".to_owned())
}

/// One of a few words, in any case. Returns the value that `choices` pairs with the word.
pub(crate) fn keyword<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    for (word, value) in choices {
        if word.eq_ignore_ascii_case(text) {
            return Ok(*value);
        }
    }
    Err(nearest(text, choices.iter().map(|(word, _)| word)))
}

/// The name of a pool, a destination or a subscription.
pub(crate) fn name(text: &str) -> Result<String, String> {
    // macOS writes an accent as a mark of its own, after its letter.
    let is_accent = |c: char| ('\u{300}'..='\u{36f}').contains(&c);
    let is_allowed = |c: char| c.is_alphanumeric() || is_accent(c) || "_-./".contains(c);
    if !(1..=128).contains(&text.len()) || !text.chars().all(is_allowed) {
        return Err("a name is 1 to 128 bytes of letters, digits, _ - . and /".to_owned());
    }
    Ok(text.to_owned())
}

/// The name of a program's own task, which must differ from those of the built-in tasks.
pub(crate) fn task_name(text: &str) -> Result<String, String> {
    match text {
        Destination::SEND_EMAIL => {
            Err("that task is built in, and is set up with the `email` keys".to_owned())
        }
        Destination::FLOW_PUBLISH => {
            Err("that task is built in, for the `publish` steps of flows".to_owned())
        }
        _ => name(text),
    }
}

/// A tenant, or the type of an event or an aggregate.
pub(crate) fn label(text: &str) -> Result<String, String> {
    if !(1..=255).contains(&text.len()) || text.contains('\0') {
        return Err("expected 1 to 255 bytes".to_owned());
    }
    Ok(text.to_owned())
}

/// A key to look for in a payload. It is returned in lower case.
pub(crate) fn json_key(text: &str) -> Result<String, String> {
    if text.contains(',') {
        return Err("write several keys as a list, [password, card_number]".to_owned());
    }
    label(&text.to_lowercase())
}

/// A glob of event types, such as `order.*`.
pub(crate) fn glob(text: &str) -> Result<String, String> {
    if text.contains(|c: char| c == ',' || c.is_whitespace() || c.is_control()) {
        let cause = "a glob holds no comma or space; write several as a list, [a.*, b.*]";
        return Err(cause.to_owned());
    }
    label(text)
}

/// `2026-01-31T09:30:00Z`, `2026-01-31` for the start of that day in UTC, or `2h` for that long
/// before `now`.
pub(crate) fn moment(text: &str, now: DateTime<Utc>) -> Result<DateTime<Utc>, String> {
    const EXPECTED: &str = "expected a time with its offset (2026-01-31T09:30:00Z), \
                            a day in UTC (2026-01-31), or how long ago (2h)";
    match any_moment(text.trim(), now) {
        // This refuses `26-01-31`, which would be a day in the year 26.
        Some(moment) if (1000..=9999).contains(&moment.year()) => Ok(moment),
        _ => Err(EXPECTED.to_owned()),
    }
}

fn any_moment(text: &str, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
    if let Ok(moment) = text.parse() {
        return Some(moment);
    }
    let with_t = text.replacen(' ', "T", 1);
    if let Ok(minute) = DateTime::parse_from_str(&with_t, "%Y-%m-%dT%H:%M%#z") {
        return Some(minute.to_utc());
    }
    if let Ok(day) = NaiveDate::parse_from_str(text, "%Y-%m-%d") {
        return Some(day.and_time(NaiveTime::MIN).and_utc());
    }
    let span = duration(text.trim_end_matches(" ago"), Duration::ZERO..=YEAR * 100).ok()?;
    Some(now - span)
}

#[cfg(test)]
mod tests;
