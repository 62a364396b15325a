//! Seeded fuzzing of this crate's own parsers. The globs in SQL are fuzzed in `tests/fan_out.rs`.
//!
//! Set `OUTBOXD_TEST_SEED` to try other inputs, and `OUTBOXD_TEST_CASES` to try more of them.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fastrand::Rng;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::config::{self, values};
use crate::policy::inbound::Scheme;
use crate::policy::names::matches_glob;
use crate::policy::redact::redact;

/// Runs a check many times, with one seeded generator.
fn cases(mut check: impl FnMut(&mut Rng)) {
    let mut random = Rng::with_seed(setting("OUTBOXD_TEST_SEED", 1));
    for _ in 0..setting("OUTBOXD_TEST_CASES", 20_000) {
        check(&mut random);
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// Random text of at most `most` pieces. `pieces` lists the choices, with `|` between them. Now and
/// then a piece is any character at all.
fn text(random: &mut Rng, pieces: &str, most: usize) -> String {
    let pieces: Vec<&str> = pieces.split('|').collect();
    let mut text = String::new();
    for _ in 0..random.usize(..=most) {
        if random.u8(..30) == 0 {
            text.push(random.char(..));
        } else {
            text.push_str(pieces[random.usize(..pieces.len())]);
        }
    }
    text
}

#[test]
fn a_glob_matches_as_by_backtracking() {
    cases(|random| {
        let glob = text(random, "*|*|a|b|.|é", 6);
        let name = text(random, "a|a|b|.|é", 6);
        let expected = matches_by_backtracking(glob.as_bytes(), name.as_bytes());
        assert_eq!(matches_glob(&glob, &name), expected, "{glob} {name}");
    });
}

fn matches_by_backtracking(glob: &[u8], text: &[u8]) -> bool {
    match glob.split_first() {
        Some((b'*', rest)) => {
            (0..=text.len()).any(|skipped| matches_by_backtracking(rest, &text[skipped..]))
        }
        Some((first, rest)) => {
            text.first() == Some(first) && matches_by_backtracking(rest, &text[1..])
        }
        None => text.is_empty(),
    }
}

#[test]
fn a_duration_is_refused_or_is_in_range_and_reads_back() {
    const PIECES: &str =
        "0|1|9|.|,|-|+|e| |\u{a0}|ms|s|m|M|h|d|y|ns|18446744073709551615|1000000000|999999999";
    let range = Duration::ZERO..=values::YEAR;
    let parse = |text: &str| values::duration(text, range.clone());
    cases(|random| {
        let written = text(random, PIECES, 7);
        if let Ok(span) = parse(&written) {
            assert!(range.contains(&span), "{written} is {span:?}");
            assert!(!written.contains('-'), "{written}");
            let in_nanoseconds = format!("{}ns", span.as_nanos());
            assert_eq!(parse(&in_nanoseconds), Ok(span), "{written}");
        }
        // These two only have to return without a panic.
        let _ = values::rate(&format!("1/{written}"));
        let _ = values::moment(&written, chrono::Utc::now());

        let (spelt, span) = well_formed_duration(random);
        assert_eq!(parse(&spelt), Ok(span), "{spelt}");
    });
}

/// Text such as `3h 0m 12s 400ms`, and the duration that it means.
fn well_formed_duration(random: &mut Rng) -> (String, Duration) {
    let mut parts = Vec::new();
    let mut millis = 0;
    for (unit, millis_per_unit) in [("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)] {
        let count = random.u64(..500);
        parts.push(format!("{count}{unit}"));
        millis += count * millis_per_unit;
    }
    let separator = if random.bool() { " " } else { "" };
    (parts.join(separator), Duration::from_millis(millis))
}

#[test]
fn a_variables_value_is_never_expanded_again_and_any_text_can_be_escaped() {
    cases(|random| {
        let written = text(random, "$|${|}|A|:-|:|{|é|${A}", 7);
        // Every variable has this value. The dot keeps it from being empty.
        let value = format!("{written}.");
        let expand = |text: &str| config::variables::expand(text, &|_| Some(value.clone()));
        // This only has to return without a panic.
        let _ = expand(&written);
        assert_eq!(expand("${A}").as_ref(), Ok(&value));
        let escaped = written.replace("${", "$${");
        assert_eq!(expand(&escaped).as_ref(), Ok(&written));
    });
}

#[test]
fn a_signature_header_passes_only_with_the_whole_right_signature() {
    let key = "k".repeat(32);
    let mac = |signed: &str| {
        let keyed = Hmac::<sha2::Sha256>::new_from_slice(key.as_bytes()).unwrap();
        keyed.chain_update(signed).finalize().into_bytes()
    };
    let secret = format!("whsec_{}", STANDARD.encode(&key)).parse().unwrap();
    fuzz_signature_header(&Scheme::GitHub(vec![key.clone()]), &hex::encode(mac("{}")));
    fuzz_signature_header(
        &Scheme::Stripe(vec![key.clone()]),
        &hex::encode(mac("5.{}")),
    );
    fuzz_signature_header(
        &Scheme::Standard(vec![secret]),
        &STANDARD.encode(mac("5.5.{}")),
    );
}

/// `right` is the signature of a request whose body is `{}`, and whose id and timestamp are both 5.
fn fuzz_signature_header(scheme: &Scheme, right: &str) {
    let start_of_right = &right[..32];
    let pieces = format!("sha256=|t=5,|t=|v1=|v1,|,| |=|{right}|{start_of_right}|é");
    let mut has_passed = false;
    cases(|random| {
        let header = text(random, &pieces, 4);
        let headers = |name: &str| {
            if name.contains("signature") {
                Some(header.as_str())
            } else {
                Some("5")
            }
        };
        let passes = |body: &[u8]| scheme.verify(headers, body, 5, Duration::ZERO).is_ok();
        if passes(b"{}") {
            assert!(header.contains(right), "{header}");
            assert!(!passes(b"{} "), "{header}");
            has_passed = true;
        }
    });
    assert!(has_passed, "no header with {right} passed");
}

#[test]
fn redacting_text_equals_redacting_the_tree() {
    cases(|random| {
        let tree = random_tree(random, 0);
        let json = RawValue::from_string(format!("{tree:#}")).unwrap();
        let redacted = redact(&json, &["key".to_owned()]);
        // A NUL is replaced in the text, but not in the tree.
        if !redacted.contains(char::REPLACEMENT_CHARACTER) {
            let redacted: Value = serde_json::from_str(&redacted).unwrap();
            assert_eq!(redacted, redact_tree(&tree), "{tree}");
        }
    });
}

/// JSON whose strings and keys are full of JSON's own punctuation.
fn random_tree(random: &mut Rng, depth: u8) -> Value {
    let word = |random: &mut Rng| text(random, "key|KEY|\"|\\|:|{|,", 2);
    let count = random.usize(..4);
    let choices = if depth < 3 { 4 } else { 2 };
    match random.u8(..choices) {
        0 => Value::Null,
        1 => Value::from(word(random)),
        2 => (0..count).map(|_| random_tree(random, depth + 1)).collect(),
        _ => (0..count)
            .map(|_| (word(random), random_tree(random, depth + 1)))
            .collect(),
    }
}

/// Redacts the key `key` in the obvious way.
fn redact_tree(tree: &Value) -> Value {
    let redact_member = |(key, value): (&String, &Value)| {
        if key.to_lowercase() == "key" && !value.is_null() {
            (key.clone(), json!("[redacted]"))
        } else {
            (key.clone(), redact_tree(value))
        }
    };
    match tree {
        Value::Array(items) => items.iter().map(redact_tree).collect(),
        Value::Object(members) => members.iter().map(redact_member).collect(),
        other => other.clone(),
    }
}
