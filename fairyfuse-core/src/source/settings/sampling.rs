//! A checkpoint's sampling defaults. They never stop a model from running: one that cannot be followed gets a notice.

use serde_json::{Value, json};

use crate::format::Sampling;
use crate::text::Json;

/// Keys that are read elsewhere, or that cannot change which tokens are chosen.
const NO_EFFECT: [&str; 18] = [
    "bos_token_id",
    "eos_token_id",
    "pad_token_id",
    "decoder_start_token_id",
    "transformers_version",
    "_from_model_config",
    "_commit_hash",
    "use_cache",
    "cache_implementation",
    "cache_config",
    "compile_config",
    "attn_implementation",
    "output_attentions",
    "output_hidden_states",
    "output_scores",
    "output_logits",
    "return_dict_in_generate",
    "trust_remote_code",
];

const SUPPRESSED: &str = "suppress_tokens";

/// Keys that only count where `do_sample` is true, with the defaults of `transformers`.
const FILTERS: [(&str, f64); 4] = [("temperature", 1.0), ("top_k", 50.0), ("top_p", 1.0), ("min_p", 0.0)];

/// Settings of `transformers` that are not implemented, each with the value that turns it off.
fn unimplemented_settings() -> Vec<(&'static str, Value)> {
    let off_at_one = [
        "num_beams",
        "num_beam_groups",
        "num_return_sequences",
        "length_penalty",
        "typical_p",
        "encoder_repetition_penalty",
        "guidance_scale",
    ];
    let off_at_zero = [
        "no_repeat_ngram_size",
        "encoder_no_repeat_ngram_size",
        "min_length",
        "min_new_tokens",
        "penalty_alpha",
        "diversity_penalty",
        "epsilon_cutoff",
        "eta_cutoff",
        "presence_penalty",
        "frequency_penalty",
    ];
    let off_when_empty = [
        "bad_words_ids",
        "force_words_ids",
        "begin_suppress_tokens",
        "sequence_bias",
        "forced_bos_token_id",
        "forced_eos_token_id",
        "exponential_decay_length_penalty",
    ];
    let off_when_false = ["early_stopping", "remove_invalid_values", "renormalize_logits", "token_healing"];
    // Old versions wrote this default into every config.
    let mut settings = vec![("max_length", json!(20))];
    settings.extend(off_at_one.map(|key| (key, json!(1))));
    settings.extend(off_at_zero.map(|key| (key, json!(0))));
    settings.extend(off_when_empty.map(|key| (key, json!([]))));
    settings.extend(off_when_false.map(|key| (key, json!(false))));
    settings
}

#[derive(Default)]
pub(crate) struct Defaults {
    pub sampling: Sampling,
    pub stop_strings: Vec<String>,
    pub suppressed: Vec<u32>,
    pub notices: Vec<String>,
}

impl Defaults {
    /// What `transformers` would do with a `generation_config.json`, for a model with a `context` of so many tokens.
    pub fn read(file: &Json, context: usize) -> Self {
        let mut file = file.clone();
        let mut defaults = Self::default();
        defaults.take_sampling(&mut file);
        defaults.take_stop_strings(&mut file);
        defaults.take_suppressed(&mut file);
        let unimplemented = unimplemented_settings();
        for (key, value) in &file.fields {
            let is_off = unimplemented.iter().any(|(name, off)| name == key && file.is_absent_or(key, off));
            let is_context = key == "max_length" && value.as_f64().is_some_and(|most| most >= context as f64);
            if !(value.is_null() || is_off || is_context || NO_EFFECT.contains(&key.as_str())) {
                defaults.leave_out(key, value, "it is not implemented");
            }
        }
        defaults
    }

    /// Old checkpoints keep their sampling defaults in `config.json`, among many other keys.
    pub fn read_among_others(config: &Json, context: usize) -> Self {
        let mut known = vec!["do_sample", "repetition_penalty", "stop_strings", SUPPRESSED, "max_new_tokens"];
        known.extend(FILTERS.map(|(key, _)| key));
        known.extend(unimplemented_settings().into_iter().map(|(key, _)| key));
        let mut file = config.clone();
        file.fields.retain(|key, _| known.contains(&key.as_str()));
        Self::read(&file, context)
    }

    fn take_sampling(&mut self, file: &mut Json) {
        let samples = match take(file, "do_sample") {
            Some(Value::Bool(samples)) => samples,
            Some(other) => {
                self.leave_out("do_sample", &other, "it must be true or false");
                false
            }
            None => false,
        };
        if let Some(penalty) = take(file, "repetition_penalty") {
            self.set("repetition_penalty", &penalty);
        }
        for (key, default) in FILTERS {
            if samples {
                self.set(key, &json!(default));
            }
            match take(file, key) {
                Some(value) if samples => self.set(key, &value),
                Some(value) if value.as_f64() != Some(default) => {
                    self.leave_out(key, &value, "the checkpoint does not ask for sampling");
                }
                _ => {}
            }
        }
    }

    fn set(&mut self, key: &str, value: &Value) {
        let Some(number) = value.as_f64() else { return self.leave_out(key, value, "it must be a number") };
        let mut changed = self.sampling;
        match key {
            "temperature" => changed.temperature = number as f32,
            // Other engines write -1 for "no limit", which becomes our zero.
            "top_k" => changed.top_k = number as usize,
            "top_p" => changed.top_p = number as f32,
            "min_p" => changed.min_p = number as f32,
            _ => changed.repeat_penalty = number as f32,
        }
        match changed.check() {
            Ok(()) => self.sampling = changed,
            Err(problem) => self.leave_out(key, value, &problem),
        }
    }

    fn take_stop_strings(&mut self, file: &mut Json) {
        let Some(value) = take(file, "stop_strings") else { return };
        for stop in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            match stop.as_str().filter(|text| !text.is_empty()) {
                Some(text) => self.stop_strings.push(text.into()),
                None => self.leave_out("stop_strings", stop, "it must be some text"),
            }
        }
    }

    fn take_suppressed(&mut self, file: &mut Json) {
        let ids = file.ids(SUPPRESSED);
        let Some(value) = take(file, SUPPRESSED) else { return };
        match ids {
            Ok(ids) => self.suppressed = ids.unwrap_or_default(),
            Err(_) => self.leave_out(SUPPRESSED, &value, "it must be a list of token ids"),
        }
    }

    fn leave_out(&mut self, key: &str, value: &Value, why: &str) {
        let value = value.to_string();
        self.notices
            .push(format!("warning: the sampling default `{key:.60}` of {value:.60} is not used: {why}"));
    }
}

fn take(file: &mut Json, key: &str) -> Option<Value> {
    file.fields.remove(key).filter(|value| !value.is_null())
}
