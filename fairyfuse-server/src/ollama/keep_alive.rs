//! The fields `model` and `keep_alive`.

use std::time::Duration;

use jiff::SignedDuration;
use serde_json::Value;

use crate::failure::Failure;
use crate::fields::Fields;
use crate::models::Wish;

pub(super) fn read_wish(fields: &mut Fields) -> Result<Wish, Failure> {
    let unsound = || Failure::invalid("keep_alive", "must be a number of seconds, or a time such as `5m`");
    let keep_alive =
        fields.value("keep_alive").map(|given| duration(&given).ok_or_else(unsound)).transpose()?;
    Ok(Wish { name: fields.take("model", "a string")?, keep_alive })
}

/// One that is negative never ends.
fn duration(given: &Value) -> Option<Duration> {
    let of_text =
        |text: &str| text.parse().ok().or_else(|| Some(text.parse::<SignedDuration>().ok()?.as_secs_f64()));
    let seconds = given.as_f64().or_else(|| of_text(given.as_str()?))?;
    Some(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn times_are_read_as_go_writes_them() {
        for (given, seconds) in [
            (json!(0), 0.0),
            (json!("0"), 0.0),
            (json!(2.5), 2.5),
            (json!("5m"), 300.0),
            (json!("1h30m"), 5400.0),
            (json!("1.5h"), 5400.0),
            (json!("250ms"), 0.25),
        ] {
            assert_eq!(duration(&given), Some(Duration::from_secs_f64(seconds)), "{given}");
        }
        assert_eq!([json!(-1), json!("-1m")].map(|it| duration(&it)), [Some(Duration::MAX); 2]);
        assert_eq!([json!("soon"), json!(true)].map(|it| duration(&it)), [None; 2]);
    }
}
