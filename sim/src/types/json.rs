//! JSON text, as the json type and the JSON functions read it.

use crate::error::SqlError;

pub fn malformed() -> SqlError {
    SqlError::new(13609, "JSON text is not properly formatted.")
}

/// A lone scalar is not one.
pub fn is_document(text: &str) -> bool {
    serde_json::from_str::<serde_json::Value>(text).is_ok_and(|json| json.is_object() || json.is_array())
}

/// Drops the space between tokens and, unlike a round trip through a parser, keeps every digit of a number.
pub fn compact(text: &str) -> String {
    let (mut quoted, mut escaped) = (false, false);
    let keep = |c: &char| {
        quoted ^= *c == '"' && !escaped;
        escaped = *c == '\\' && !escaped;
        quoted || !c.is_ascii_whitespace()
    };
    text.chars().filter(keep).collect()
}
