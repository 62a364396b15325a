//! What PostgreSQL can store of a value.

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};

/// 2000-01-01, from which PostgreSQL counts its times, in seconds of Unix time.
const POSTGRES_EPOCH: i64 = 946_684_800;

/// The time as it is stored when sqlx binds it: cut to whole microseconds, towards the year 2000.
pub fn stored_time(time: DateTime<Utc>) -> DateTime<Utc> {
    let earlier = time.trunc_subsecs(6);
    if earlier != time && time.timestamp() < POSTGRES_EPOCH {
        earlier + TimeDelta::microseconds(1)
    } else {
        earlier
    }
}

/// Whether a string in this JSON text holds the character U+0000, which `jsonb` cannot store.
pub fn has_nul(json: &str) -> bool {
    json.match_indices("\\u0000").any(|(start, _)| {
        // After an odd number of backslashes, this one is escaped itself and starts no escape.
        let before = json[..start].bytes().rev();
        let backslashes = before.take_while(|byte| *byte == b'\\').count();
        backslashes.is_multiple_of(2)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_real_escape_is_a_nul() {
        assert!(has_nul(r#"{"a": "\u0000"}"#));
        assert!(has_nul(r#"{"a": "\\\u0000"}"#));
        assert!(!has_nul(r#"{"a": "\\u0000"}"#));
    }
}
