//! The string formats for which `llguidance` allows too much, such as the 29th of February in any year.

use serde_json::{Value, json};

use super::subschemas::Keywords;

/// There is no year 0000.
const YEAR: &str = "([0-9]{3}[1-9]|[0-9]{2}[1-9]0|[0-9][1-9]00|[1-9]000)";
const MULTIPLE_OF_FOUR: &str = "(0[48]|[2468][048]|[13579][26])";
/// The days that every year has.
const MONTH_AND_DAY: &str =
    "((0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)";
/// Without leap seconds, which are valid only at certain times.
const TIME: &str =
    r"([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9](\.[0-9]{1,9})?(Z|[+-]([01][0-9]|2[0-3]):[0-5][0-9])";
const LONGEST_HOSTNAME: u64 = 253;

pub(super) fn narrow(keywords: &mut Keywords) {
    let date =
        || format!("({YEAR}-{MONTH_AND_DAY}|([0-9]{{2}}{MULTIPLE_OF_FOUR}|{MULTIPLE_OF_FOUR}00)-02-29)");
    let pattern = match keywords.get("format").and_then(Value::as_str) {
        Some("date") => format!("^{}$", date()),
        Some("time") => format!("^{TIME}$"),
        Some("date-time") => format!("^{}T{TIME}$", date()),
        Some("hostname") => {
            let longest = keywords.get("maxLength").and_then(Value::as_u64).unwrap_or(u64::MAX);
            keywords.insert("maxLength".into(), json!(longest.min(LONGEST_HOSTNAME)));
            return;
        }
        _ => return,
    };
    keywords.shift_remove("format");
    if let Some(own) = keywords.insert("pattern".into(), json!(pattern))
        && let Value::Array(all) = keywords.entry("allOf").or_insert(json!([]))
    {
        all.push(json!({"pattern": own}));
    }
}
