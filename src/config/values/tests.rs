
use super::*;

fn millis(text: &str) -> Result<u128, String> {
    duration(text, Duration::ZERO..=YEAR).map(|duration| duration.as_millis())
}

#[test]
fn durations_are_read_as_people_write_them() {
    let cases = [
        ("30s", 30_000),
        ("30 s", 30_000),
        ("30S", 30_000),
        ("30\u{a0}Seconds", 30_000),
        ("0", 0),
    ];
    let more = [
        ("1h30m", 5_400_000),
        ("1 h 30 min", 5_400_000),
        ("1.5h", 5_400_000),
        ("250MS", 250),
    ];
    for (text, expected) in cases.into_iter().chain(more) {
        assert_eq!(millis(text), Ok(expected), "{text}");
    }
}

#[test]
fn a_moment_needs_its_offset_unless_it_is_a_day_or_a_span() {
    let now = "2026-01-31T02:00:00Z".parse().unwrap();
    for text in [
        "2026-01-31T00:00:00Z",
        "2026-01-31 01:00:00+01:00",
        "2026-01-31T00:00Z",
        "2026-01-31",
        "2h",
        "2 hours ago",
    ] {
        assert_eq!(
            moment(text, now).unwrap().to_string(),
            "2026-01-31 00:00:00 UTC",
            "{text}"
        );
    }
    for text in ["2026-01-31T09:30:00", "01/02/2026", "26-01-31", "2", ""] {
        assert!(moment(text, now).is_err(), "{text}");
    }
}

#[test]
fn a_name_may_have_accents_in_either_form() {
    assert!(name("caf\u{e9}").is_ok() && name("cafe\u{301}").is_ok() && name("a b").is_err());
}

#[test]
fn an_address_needs_a_host_and_a_port() {
    let read = ["127.0.0.1:80", "LocalHost:80", ":80", "[::1]:80"]
        .map(|text| address(text).unwrap().to_string());
    assert_eq!(
        read,
        ["127.0.0.1:80", "127.0.0.1:80", "0.0.0.0:80", "[::1]:80"]
    );
    for (text, cause) in [
        ("80", "no address"),
        ("127.0.0.1", "a port"),
        ("http://a:80", "an IP"),
        (":65536", "a port"),
    ] {
        assert!(address(text).unwrap_err().contains(cause), "{text}");
    }
}

#[test]
fn a_rate_is_a_count_per_a_time() {
    let micros = |text| rate(text).map(|rate| rate.gap.as_micros());
    for (text, gap) in [
        ("50/s", 20_000),
        ("50 / S", 20_000),
        ("600 per minute", 100_000),
        ("10/5s", 500_000),
        ("0.5/s", 2_000_000),
    ] {
        assert_eq!(micros(text), Ok(gap), "{text}");
    }
    let refused = [
        ("50", "no time"),
        ("0/s", "above 0"),
        ("-1/s", "above 0"),
        ("fast", "such as"),
        ("5/M", "ambiguous"),
        ("1,000/s", "ambiguous"),
        ("5/0s", "from 1ms"),
        ("inf/s", "from 1/d"),
        ("5/", "such as"),
    ];
    for (text, cause) in refused {
        assert!(
            micros(text).unwrap_err().contains(cause),
            "{text}: {:?}",
            micros(text)
        );
    }
}

#[test]
fn an_ambiguous_value_is_refused_with_its_cause() {
    let cases = [
        ("30", "no unit"),
        ("5M", "minutes or months"),
        ("1 month", "differ"),
        ("1:30", "colon"),
    ];
    let more = [
        ("1,5s", "separator"),
        ("1.500s", "separator"),
        ("-5s", "such as"),
        ("9999y", "to 365d"),
    ];
    for (text, cause) in cases.into_iter().chain(more) {
        assert!(
            millis(text).unwrap_err().contains(cause),
            "{text}: {:?}",
            millis(text)
        );
    }
    for (text, cause) in [
        ("1,000", "separator"),
        ("1.000", "separator"),
        ("010", "octal"),
        ("0", "from 1"),
    ] {
        assert!(
            whole::<i32>(text, 1..=9999).unwrap_err().contains(cause),
            "{text}"
        );
    }
}
