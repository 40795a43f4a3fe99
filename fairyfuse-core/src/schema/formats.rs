//! The string formats that `llguidance` lacks, or for which it allows too much, such as the 29th of February in any year.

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

const IPV4: &str =
    r"((25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])\.){3}(25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])";
/// Without `::`.
const IPV6: &str = "([0-9a-fA-F]{1,4}:){7}[0-9a-fA-F]{1,4}";

/// Those that `llguidance` enforces as they should be.
const BUILT_IN: [&str; 7] = ["duration", "email", "hostname", "ipv4", "ipv6", "uri", "uuid"];
/// Any string has these formats.
const ANY_STRING: [&str; 3] = ["binary", "password", "path"];
/// These depend on more than a string's own characters.
const UNCHECKED: [&str; 3] = ["directory-path", "file-path", "zoneinfo"];

/// A pattern that only strings of this `format` match.
pub(super) fn pattern(format: &str) -> Option<String> {
    let date =
        || format!("({YEAR}-{MONTH_AND_DAY}|([0-9]{{2}}{MULTIPLE_OF_FOUR}|{MULTIPLE_OF_FOUR}00)-02-29)");
    let base64 = |digit: &str| format!("({digit}{{4}})*({digit}[AQgw]==|{digit}{{2}}[AEIMQUYcgkosw048]=)?");
    let hex = "[0-9a-fA-F]";
    let inner = match format {
        "date" => date(),
        "time" => TIME.into(),
        "date-time" => format!("{}T{TIME}", date()),
        "uuid" => format!("{hex}{{8}}(-{hex}{{4}}){{3}}-{hex}{{12}}"),
        "uuid1" | "uuid3" | "uuid4" | "uuid5" | "uuid6" | "uuid7" | "uuid8" => {
            format!("{hex}{{8}}-{hex}{{4}}-{}{hex}{{3}}-[89abAB]{hex}{{3}}-{hex}{{12}}", &format[4..])
        }
        "base64" | "byte" => base64("[A-Za-z0-9+/]"),
        "base64url" => base64("[A-Za-z0-9_-]"),
        "fraction" => "-?[0-9]+(/[1-9][0-9]*)?".into(),
        "ipvanyaddress" => format!("({IPV4}|{IPV6})"),
        "ipv4interface" => format!("{IPV4}/(3[0-2]|[12]?[0-9])"),
        _ => return None,
    };
    Some(format!("^{inner}$"))
}

/// Puts a pattern in the place of a format. Returns the format's name if it is dropped unchecked.
pub(super) fn narrow(keywords: &mut Keywords) -> Option<&'static str> {
    let format = keywords.get("format")?.as_str()?.to_owned();
    if format == "hostname" {
        let longest = keywords.get("maxLength").and_then(Value::as_u64).unwrap_or(u64::MAX);
        keywords.insert("maxLength".into(), json!(longest.min(LONGEST_HOSTNAME)));
    }
    if BUILT_IN.contains(&&*format) {
        return None;
    }
    // Zod gives its own formats as patterns too.
    let branches = keywords.get("allOf").and_then(Value::as_array);
    let is_spelt_out = keywords.contains_key("pattern")
        || branches.is_some_and(|all| all.iter().any(|it| it["pattern"].is_string()));
    let unchecked = UNCHECKED.into_iter().find(|name| *name == format);
    let pattern = pattern(&format).filter(|_| !(is_spelt_out && format.starts_with("base64")));
    if pattern.is_some() || is_spelt_out || unchecked.is_some() || ANY_STRING.contains(&&*format) {
        keywords.shift_remove("format");
    }
    pattern.into_iter().for_each(|pattern| add_pattern(keywords, pattern));
    unchecked
}

/// Makes strings match `pattern` too.
pub(super) fn add_pattern(keywords: &mut Keywords, pattern: String) {
    if let Some(own) = keywords.insert("pattern".into(), json!(pattern))
        && let Value::Array(all) = keywords.entry("allOf").or_insert(json!([]))
    {
        all.push(json!({"pattern": own}));
    }
}
