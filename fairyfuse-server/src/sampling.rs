//! The fields that say how to choose tokens, and when to stop.

use std::collections::BTreeMap;

use fairyfuse::GenerateOptions;
use serde::Deserialize;
use serde_json::{Number, Value, json};

use crate::failure::Failure;
use crate::fields::Fields;
use crate::request::{Request, stop_strings};

/// The names under which clients give the length of a reply.
const LIMITS: [&str; 6] = [
    "max_tokens",
    "max_completion_tokens",
    "max_output_tokens",
    "max_new_tokens",
    "n_predict",
    "num_predict",
];

#[derive(Deserialize)]
#[serde(untagged)]
pub(crate) enum OneOrMany<T> {
    Many(Vec<T>),
    One(T),
}

impl<T> OneOrMany<T> {
    pub fn as_slice(&self) -> &[T] {
        match self {
            Self::Many(all) => all,
            Self::One(one) => std::slice::from_ref(one),
        }
    }
}

impl<T> From<OneOrMany<T>> for Vec<T> {
    fn from(given: OneOrMany<T>) -> Self {
        match given {
            OneOrMany::Many(all) => all,
            OneOrMany::One(one) => vec![one],
        }
    }
}

pub(crate) fn read(fields: &mut Fields, default_limit: usize) -> Result<GenerateOptions, Failure> {
    let seed = fields.take::<Number>("seed", "a whole number")?.map(|seed| {
        let written_as_float =
            seed.as_f64().filter(|seed| seed.fract() == 0.0 && seed.abs() < 9e15).map(|seed| seed as i64);
        let whole = seed.as_u64().or(seed.as_i64().or(written_as_float).map(i64::cast_unsigned));
        whole.ok_or_else(|| Failure::invalid("seed", "must be a whole number of 64 bits"))
    });
    let stop = fields.take::<OneOrMany<String>>("stop", "a string or a list of strings")?;
    let stop = stop_strings("stop", stop.map(Vec::from).unwrap_or_default())?;
    fields.pass_over_if("logit_bias", &json!([]));
    let bias: BTreeMap<u32, f32> =
        fields.take("logit_bias", "a map from token ids to numbers")?.unwrap_or_default();
    if bias.values().any(|amount| amount.abs() > 100.0) {
        return Err(Failure::invalid("logit_bias", "must have amounts from -100 to 100"));
    }
    let limits = LIMITS.into_iter().map(|key| fields.limit(key)).collect::<Result<Vec<_>, _>>()?;

    let mut options = GenerateOptions::default();
    options.max_tokens = limits.into_iter().flatten().min().unwrap_or(default_limit);
    options.temperature = fields.number("temperature", 0.0..=2.0)?;
    options.top_k = fields.limit("top_k")?.map(|count| if count == usize::MAX { 0 } else { count });
    options.top_p = fields.number("top_p", 0.0..=1.0)?;
    options.min_p = fields.number("min_p", 0.0..=1.0)?;
    options.repeat_penalty = repeat_penalty(fields)?;
    options.presence_penalty = fields.number("presence_penalty", -2.0..=2.0)?.unwrap_or(0.0);
    options.frequency_penalty = fields.number("frequency_penalty", -2.0..=2.0)?.unwrap_or(0.0);
    options.logit_bias = bias.into_iter().collect();
    options.seed = seed.transpose()?;
    options.stop = stop;
    Ok(options)
}

/// The same for the protocols that come from llama.cpp. There a seed of -1 is a random one, and clients send the window of
/// the repeat penalty unasked.
pub(crate) fn read_as_llama_cpp(
    fields: &mut Fields,
    request: &mut Request,
) -> Result<GenerateOptions, Failure> {
    fields.pass_over_if("seed", &json!(-1));
    let has_window = fields.peek("repeat_last_n").and_then(Value::as_f64).is_some_and(|window| window > 0.0);
    fields.pass_over(if has_window { &["repeat_last_n"] } else { &[] });
    let options = read(fields, usize::MAX)?;
    if has_window && options.repeat_penalty.is_some_and(|penalty| penalty != 1.0) {
        request.add_notice("`repeat_last_n` is not applied, so the penalty looks at the whole context");
    }
    Ok(options)
}

/// The text of a grammar in GBNF.
pub(crate) fn grammar(fields: &mut Fields) -> Result<Option<String>, Failure> {
    Ok(fields.take::<String>("grammar", "a string in GBNF")?.filter(|text| !text.trim().is_empty()))
}

/// It has two names, and always looks at the whole context.
fn repeat_penalty(fields: &mut Fields) -> Result<Option<f32>, Failure> {
    let range = 0.001..=1000.0;
    let penalty = match (
        fields.number("repetition_penalty", range.clone())?,
        fields.number("repeat_penalty", range)?,
    ) {
        (Some(one), Some(other)) if one != other => {
            return Err(Failure::invalid(
                "repeat_penalty",
                "differs from `repetition_penalty`; give one of them",
            ));
        }
        (one, other) => one.or(other),
    };
    match fields.limit("repeat_last_n")? {
        Some(0) => Ok(Some(1.0)),
        Some(window) if window != usize::MAX && penalty.is_some_and(|penalty| penalty != 1.0) => {
            Err(Failure::unsupported("repeat_last_n", "is not implemented; leave it out, or give -1"))
        }
        _ => Ok(penalty),
    }
}
