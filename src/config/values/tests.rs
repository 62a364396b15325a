use super::*;

fn millis(text: &str) -> Result<u128, String> {
    duration(text, Duration::ZERO..=YEAR).map(|duration| duration.as_millis())
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, String>, cause: &str) {
    let refusal = outcome.unwrap_err();
    assert!(refusal.contains(cause), "no `{cause}` in: {refusal}");
}

#[test]
fn durations_are_read_as_people_write_them() {
    let cases = [
        ("30s", 30_000),
        ("30 s", 30_000),
        ("30S", 30_000),
        ("30\u{a0}Seconds", 30_000),
        ("0", 0),
        ("1h30m", 5_400_000),
        ("1 h 30 min", 5_400_000),
        ("1.5h", 5_400_000),
        ("250MS", 250),
    ];
    for (text, expected) in cases {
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
        assert_eq!(moment(text, now).ok(), None, "{text}");
    }
}

#[test]
fn a_name_may_have_accents_in_either_form() {
    for text in ["caf\u{e9}", "cafe\u{301}"] {
        assert_eq!(name(text).as_deref(), Ok(text));
    }
    assert_eq!(name("a b").ok(), None);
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
        assert_refused(address(text), cause);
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
        assert_refused(micros(text), cause);
    }
}

#[test]
fn an_ambiguous_value_is_refused_with_its_cause() {
    let cases = [
        ("30", "no unit"),
        ("5M", "minutes or months"),
        ("1 month", "differ"),
        ("1:30", "colon"),
        ("1,5s", "separator"),
        ("1.500s", "separator"),
        ("-5s", "such as"),
        ("9999y", "to 365d"),
    ];
    for (text, cause) in cases {
        assert_refused(millis(text), cause);
    }
    for (text, cause) in [
        ("1,000", "separator"),
        ("1.000", "separator"),
        ("010", "octal"),
        ("0", "from 1"),
    ] {
        assert_refused(whole::<i32>(text, 1..=9999), cause);
    }
}
