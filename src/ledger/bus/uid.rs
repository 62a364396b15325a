//! Making and reading uids, as `new_uid` and `parse_uid` do in schema/ledger.sql.

use chrono::{DateTime, Utc};
use uuid::Uuid;

/// The digits of Crockford's base 32, in which a ULID is written.
const ULID_DIGITS: &str = "0123456789ABCDEFGHJKMNPQRSTVWXYZ";
const ULID_LENGTH: usize = 26;
/// How many hexadecimal digits each group of a UUID has.
const UUID_GROUPS: [usize; 5] = [8, 4, 4, 4, 12];

/// A version 7 UUID: the milliseconds of `time`, twelve bits of their fraction, then random bits.
pub(super) fn generate(time: DateTime<Utc>) -> Uuid {
    let micros = time.timestamp_micros().unsigned_abs();
    let millis = micros / 1000;
    let fraction = micros % 1000 * 4096 / 1000;
    let (_, random) = Uuid::new_v4().as_u64_pair();
    Uuid::from_u64_pair((millis << 16) | 0x7000 | fraction, random)
}

/// Reads a UUID or a ULID.
pub(super) fn parse(text: &str) -> Option<Uuid> {
    parse_uuid(text).or_else(|| parse_ulid(text))
}

/// Each of the four hyphens may be left out. Braces and `urn:uuid:` are not taken.
fn parse_uuid(text: &str) -> Option<Uuid> {
    let mut digits = String::new();
    let mut rest = text;
    for length in UUID_GROUPS {
        if !digits.is_empty() {
            rest = rest.strip_prefix('-').unwrap_or(rest);
        }
        let (group, after) = rest.split_at_checked(length)?;
        digits.push_str(group);
        rest = after;
    }
    if !rest.is_empty() {
        return None;
    }
    Uuid::try_parse(&digits).ok()
}

fn parse_ulid(text: &str) -> Option<Uuid> {
    if text.len() != ULID_LENGTH {
        return None;
    }
    let mut value: u128 = 0;
    for character in text.chars() {
        let digit = ULID_DIGITS.find(character.to_ascii_uppercase())?;
        value = value.checked_mul(32)? + digit as u128;
    }
    Some(Uuid::from_u128(value))
}
