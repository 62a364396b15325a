//! Single values as people write them. An error says what is accepted; an ambiguous value is never guessed.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime, Utc};
use humantime::format_duration;

use super::problem::nearest;
use crate::policy::limits::Rate;
use crate::policy::names::Destination;

pub(crate) const DAY: Duration = Duration::from_secs(86_400);
pub(crate) const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// `30s`, `30 s`, `1h30m`, `1.5 hours`.
pub(crate) fn duration(text: &str, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    let text = text.replace(['\u{a0}', '\u{202f}'], " ");
    let units = || {
        text.split(|c: char| !c.is_alphabetic())
            .filter(|unit| !unit.is_empty())
    };
    if text != "0" && text.parse::<f64>().is_ok_and(f64::is_finite) {
        return Err(format!(
            "it has no unit; write {text}s, {text}ms, {text}m or {text}h"
        ));
    } else if units().any(|unit| unit == "M") {
        return Err(
            "M is ambiguous (minutes or months); write m for minutes, or a number of days"
                .to_owned(),
        );
    } else if units().any(|unit| unit.to_lowercase().starts_with("mo")) {
        return Err("months differ in length; write a number of days, such as 30d".to_owned());
    } else if text.contains(':') {
        return Err(
            "a time with a colon is ambiguous (hours or minutes first); write it as 1h30m or 1m30s"
                .to_owned(),
        );
    }
    refuse_separators(&text)?;
    let duration = humantime::parse_duration(&text.to_lowercase())
        .map_err(|_| "expected a duration such as 500ms, 30s, 5m, 1h30m or 7d".to_owned())?;
    let shown = |limit: &Duration| match limit.as_secs() / DAY.as_secs() {
        0 => format_duration(*limit).to_string(),
        days => format!("{days}d"),
    };
    match range.contains(&duration) {
        true => Ok(duration),
        false => Err(format!(
            "expected a duration from {} to {}",
            shown(range.start()),
            shown(range.end())
        )),
    }
}

pub(crate) fn whole<T: TryFrom<i64>>(text: &str, range: RangeInclusive<i64>) -> Result<T, String> {
    refuse_separators(text)?;
    if text.len() > 1 && text.starts_with('0') && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("a leading zero is ambiguous (octal or decimal); leave it out".to_owned());
    }
    let number = text
        .strip_suffix(".0")
        .unwrap_or(text)
        .replace('_', "")
        .parse::<i64>()
        .ok();
    let number = number
        .filter(|number| range.contains(number))
        .and_then(|number| T::try_from(number).ok());
    number.ok_or_else(|| {
        format!(
            "expected a whole number from {} to {}",
            range.start(),
            range.end()
        )
    })
}

/// `0.2`, or `20%`.
pub(crate) fn decimal(text: &str, range: RangeInclusive<f64>) -> Result<f64, String> {
    if text.contains(',') {
        return Err(
            "a comma is ambiguous (decimals or thousands); write decimals with a point".to_owned(),
        );
    }
    let (digits, scale) = text
        .strip_suffix('%')
        .map_or((text, 1.0), |digits| (digits.trim_end(), 100.0));
    let number = digits
        .parse::<f64>()
        .ok()
        .map(|number| number / scale)
        .filter(|number| range.contains(number));
    number.ok_or_else(|| {
        format!(
            "expected a number from {} to {}",
            range.start(),
            range.end()
        )
    })
}

/// `50/s`, `600 per minute`, `10/5s`.
pub(crate) fn rate(text: &str) -> Result<Rate, String> {
    const EXPECTED: &str = "expected a count above 0 per a time, such as 50/s, 600/min or 10/5s";
    let Some((count, period)) = text.split_once('/').or_else(|| text.split_once(" per ")) else {
        let is_count = text.parse::<f64>().is_ok_and(|count| count > 0.0);
        return Err(if is_count {
            format!("it has no time; write {text}/s or {text}/min")
        } else {
            EXPECTED.to_owned()
        });
    };
    refuse_separators(count.trim())?;
    let count = count
        .trim()
        .replace('_', "")
        .parse::<f64>()
        .ok()
        .filter(|count| *count > 0.0)
        .ok_or(EXPECTED)?;
    let period = period.trim();
    let period = if period.starts_with(char::is_alphabetic) {
        format!("1{period}")
    } else {
        period.to_owned()
    };
    let gap = Duration::try_from_secs_f64(
        duration(&period, Duration::from_millis(1)..=YEAR)?.as_secs_f64() / count,
    );
    let gap = gap
        .ok()
        .filter(|gap| (Duration::from_micros(1)..=DAY).contains(gap));
    gap.map(|gap| Rate { gap })
        .ok_or_else(|| "expected a rate from 1/d to 1000000/s".to_owned())
}

fn refuse_separators(text: &str) -> Result<(), String> {
    let groups_thousands = text.split_once('.').is_some_and(|(whole, rest)| {
        whole
            .parse::<u16>()
            .is_ok_and(|whole| (1..1000).contains(&whole))
            && rest.bytes().take_while(u8::is_ascii_digit).count() == 3
    });
    match text.contains(',') || groups_thousands {
        true => {
            Err("its separator is ambiguous (decimals or thousands); write 1500 or 1.5".to_owned())
        }
        false => Ok(()),
    }
}

pub(crate) fn boolean(text: &str) -> Result<bool, String> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("expected true or false".to_owned()),
    }
}

/// Where to listen: `127.0.0.1:8080`, `[::]:8080`, `localhost:8080`, or `:8080` for every IPv4 address.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    let spelt_out = match text.rsplit_once(':') {
        Some(("", port)) => format!("0.0.0.0:{port}"),
        Some((host, port)) if host.eq_ignore_ascii_case("localhost") => format!("127.0.0.1:{port}"),
        _ => text.to_owned(),
    };
    spelt_out.parse().map_err(|_| match text.parse::<u16>() {
        Ok(port) => {
            format!("it has no address; write 127.0.0.1:{port} for this machine alone, or 0.0.0.0:{port} for all")
        }
        Err(_) => "expected an IP address and a port, such as 127.0.0.1:8080 or [::]:8080".to_owned(),
    })
}

/// One of a few words, in any case.
pub(crate) fn keyword<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let choice = choices
        .iter()
        .find(|(word, _)| word.eq_ignore_ascii_case(text));
    choice
        .map(|(_, value)| *value)
        .ok_or_else(|| nearest(text, choices.iter().map(|(word, _)| word)))
}

/// The name of a pool, a destination or a subscription.
pub(crate) fn name(text: &str) -> Result<String, String> {
    // macOS writes an accent as a mark of its own, after its letter.
    let is_letter = |c: char| c.is_alphanumeric() || ('\u{300}'..='\u{36f}').contains(&c);
    let is_name =
        (1..=128).contains(&text.len()) && text.chars().all(|c| is_letter(c) || "_-./".contains(c));
    is_name
        .then(|| text.to_owned())
        .ok_or_else(|| "a name is 1 to 128 bytes of letters, digits, _ - . and /".to_owned())
}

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
    let is_label = (1..=255).contains(&text.len()) && !text.contains('\0');
    is_label
        .then(|| text.to_owned())
        .ok_or_else(|| "expected 1 to 255 bytes".to_owned())
}

/// A key to look for in a payload, in lower case.
pub(crate) fn json_key(text: &str) -> Result<String, String> {
    match text.contains(',') {
        true => Err("write several keys as a list, [password, card_number]".to_owned()),
        false => label(&text.to_lowercase()),
    }
}

/// Of event types.
pub(crate) fn glob(text: &str) -> Result<String, String> {
    match text.contains(|c: char| c == ',' || c.is_whitespace() || c.is_control()) {
        true => {
            Err("a glob holds no comma or space; write several as a list, [a.*, b.*]".to_owned())
        }
        false => label(text),
    }
}

/// `2026-01-31T09:30:00Z`, `2026-01-31` for its start in UTC, or `2h` for that long before `now`.
pub(crate) fn moment(text: &str, now: DateTime<Utc>) -> Result<DateTime<Utc>, String> {
    let text = text.trim();
    let by_minute = || DateTime::parse_from_str(&text.replacen(' ', "T", 1), "%Y-%m-%dT%H:%M%#z");
    let day = || {
        NaiveDate::parse_from_str(text, "%Y-%m-%d")
            .ok()
            .map(|day| day.and_time(NaiveTime::MIN).and_utc())
    };
    let ago = || {
        duration(text.trim_end_matches(" ago"), Duration::ZERO..=YEAR * 100)
            .ok()
            .map(|span| now - span)
    };
    let moment = text
        .parse()
        .ok()
        .or_else(|| Some(by_minute().ok()?.to_utc()))
        .or_else(day)
        .or_else(ago);
    moment.filter(|moment| (1000..=9999).contains(&moment.year())).ok_or_else(|| {
        "expected a time with its offset (2026-01-31T09:30:00Z), a day in UTC (2026-01-31), or how long ago (2h)"
            .to_owned()
    })
}

#[cfg(test)]
mod tests;
