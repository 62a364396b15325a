//! Seeded fuzzing of the parsers that are written here. `tests/fan_out.rs` has that of globs in SQL.
//!
//! `OUTBOXD_TEST_SEED` tries other inputs, and `OUTBOXD_TEST_CASES` more of them.

use std::time::Duration;

use fastrand::Rng;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};

use crate::config::{self, values};
use crate::policy::inbound::Scheme;
use crate::policy::names::matches_glob;
use crate::policy::redact::redact;

fn cases(mut check: impl FnMut(&mut Rng)) {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut random = Rng::with_seed(setting("OUTBOXD_TEST_SEED", 1));
    (0..setting("OUTBOXD_TEST_CASES", 20_000)).for_each(|_| check(&mut random));
}

/// Some of the pieces, which stand between bars, and now and then any character at all.
fn text(random: &mut Rng, pieces: &str, most: usize) -> String {
    let pieces = Vec::from_iter(pieces.split('|'));
    let count = random.usize(..=most);
    let piece = |_| {
        if random.u8(..30) == 0 {
            random.char(..).to_string()
        } else {
            pieces[random.usize(..pieces.len())].to_owned()
        }
    };
    (0..count).map(piece).collect()
}

#[test]
fn a_glob_matches_as_by_backtracking() {
    fn slowly(glob: &[u8], text: &[u8]) -> bool {
        match glob.split_first() {
            Some((b'*', rest)) => (0..=text.len()).any(|skipped| slowly(rest, &text[skipped..])),
            Some((first, rest)) => text.first() == Some(first) && slowly(rest, &text[1..]),
            None => text.is_empty(),
        }
    }
    cases(|random| {
        let (glob, name) = (text(random, "*|*|a|b|.|é", 6), text(random, "a|a|b|.|é", 6));
        assert_eq!(
            matches_glob(&glob, &name),
            slowly(glob.as_bytes(), name.as_bytes()),
            "{glob} {name}"
        );
    });
}

#[test]
fn a_duration_is_refused_or_is_in_range_and_reads_back() {
    let range = Duration::ZERO..=values::YEAR;
    cases(|random| {
        let written = text(
            random,
            "0|1|9|.|,|-|+|e| |\u{a0}|ms|s|m|M|h|d|y|ns|18446744073709551615|1000000000|999999999",
            7,
        );
        if let Ok(span) = values::duration(&written, range.clone()) {
            assert!(range.contains(&span) && !written.contains('-'), "{written}");
            assert_eq!(
                values::duration(&format!("{}ns", span.as_nanos()), range.clone()),
                Ok(span),
                "{written}"
            );
        }
        let parts = [("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)]
            .map(|unit| (random.u64(..500), unit));
        let spelt = parts
            .map(|(count, (unit, _))| format!("{count}{unit}"))
            .join(["", " "][random.usize(..2)]);
        let millis = parts
            .iter()
            .map(|(count, (_, millis))| count * millis)
            .sum();
        assert_eq!(
            values::duration(&spelt, range.clone()),
            Ok(Duration::from_millis(millis)),
            "{spelt}"
        );
        let _ = (
            values::rate(&format!("1/{written}")),
            values::moment(&written, chrono::Utc::now()),
        );
    });
}

#[test]
fn a_variables_value_is_never_expanded_again_and_any_text_can_be_escaped() {
    cases(|random| {
        let written = text(random, "$|${|}|A|:-|:|{|é|${A}", 7);
        let expand = |text: &str| config::variables::expand(text, &|_| Some(written.clone() + "."));
        let _ = expand(&written);
        assert_eq!(expand("${A}"), Ok(written.clone() + "."));
        assert_eq!(expand(&written.replace("${", "$${")).as_ref(), Ok(&written));
    });
}

#[test]
fn a_signature_header_passes_only_with_the_whole_right_signature() {
    use base64::Engine;
    let (key, base64) = ("k".repeat(32), base64::engine::general_purpose::STANDARD);
    let mac = |signed: &str| {
        Hmac::<sha2::Sha256>::new_from_slice(key.as_bytes())
            .unwrap()
            .chain_update(signed)
            .finalize()
            .into_bytes()
    };
    let schemes = [
        (Scheme::GitHub(vec![key.clone()]), hex::encode(mac("{}"))),
        (Scheme::Stripe(vec![key.clone()]), hex::encode(mac("5.{}"))),
        (
            Scheme::Standard(vec![
                format!("whsec_{}", base64.encode(&key)).parse().unwrap(),
            ]),
            base64.encode(mac("5.5.{}")),
        ),
    ];
    let mut passed = [false; 3];
    cases(|random| {
        for ((scheme, right), has_passed) in schemes.iter().zip(&mut passed) {
            let header = text(
                random,
                &format!("sha256=|t=5,|t=|v1=|v1,|,| |=|{right}|{}|é", &right[..32]),
                4,
            );
            let headers = |name: &str| {
                Some(if name.contains("signature") {
                    header.as_str()
                } else {
                    "5"
                })
            };
            if scheme.verify(headers, b"{}", 5, Duration::ZERO).is_ok() {
                assert!(header.contains(right), "{header}");
                assert!(
                    scheme.verify(headers, b"{} ", 5, Duration::ZERO).is_err(),
                    "{header}"
                );
                *has_passed = true;
            }
        }
    });
    assert_eq!(passed, [true; 3]);
}

#[test]
fn blanking_text_equals_blanking_the_tree() {
    /// As it is, and blanked.
    fn tree(random: &mut Rng, depth: u8) -> (Value, Value) {
        let word = |random: &mut Rng| text(random, "key|KEY|\"|\\|:|{|,", 2);
        let (count, mut pair) = (random.usize(..4), (json!({}), json!({})));
        match random.u8(..if depth < 3 { 4 } else { 2 }) {
            0 => pair = (Value::Null, Value::Null),
            1 => {
                let text = json!(word(random));
                pair = (text.clone(), text);
            }
            2 => {
                let (plain, blanked): (Vec<_>, Vec<_>) =
                    (0..count).map(|_| tree(random, depth + 1)).unzip();
                pair = (plain.into(), blanked.into());
            }
            _ => {
                for _ in 0..count {
                    let (key, (plain, blanked)) = (word(random), tree(random, depth + 1));
                    pair.1[&key] = if key.to_lowercase() == "key" && !plain.is_null() {
                        json!("[redacted]")
                    } else {
                        blanked
                    };
                    pair.0[&key] = plain;
                }
            }
        }
        pair
    }
    cases(|random| {
        let (plain, blanked) = tree(random, 0);
        let text = redact(
            &serde_json::from_str::<Box<_>>(&format!("{plain:#}")).unwrap(),
            &["key".to_owned()],
        );
        assert!(
            text.contains('\u{fffd}') || serde_json::from_str::<Value>(&text).unwrap() == blanked,
            "{plain}"
        );
    });
}
