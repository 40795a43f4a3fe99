//! The fields that clients send for other servers, and that cannot change an answer here.

use serde_json::{Value, json};

use crate::failure::Failure;
use crate::fields::Fields;

/// These concern accounts, records, routing or speed.
const BOOKKEEPING: &[&str] = &[
    "background_options",
    "cache_control",
    "cache_prompt",
    "cache_salt",
    "chat_id",
    "client_metadata",
    "conversation_id",
    "id",
    "id_slot",
    "keep_alive",
    "litellm_session_id",
    "litellm_trace_id",
    "max_tool_calls",
    "metadata",
    "n_cache_reuse",
    "n_keep",
    "prediction",
    "priority",
    "promptCacheKey",
    "prompt_cache_key",
    "prompt_cache_options",
    "prompt_cache_retention",
    "provider",
    "request_id",
    "return_progress",
    "sse_ping_interval",
    "route",
    "safety_identifier",
    "service_tier",
    "session_id",
    "slot_id",
    "storage_routing",
    "store",
    "stream_tokens",
    "tags",
    "timeout",
    "timings_per_token",
    "trace",
    "transforms",
    "ttl",
    "usage",
    "user",
    "user_id",
];

/// These tune samplers that are not implemented, and whose switches are checked.
const TUNING: &[&str] = &[
    "dry_allowed_length",
    "dry_base",
    "dry_penalty_last_n",
    "dry_sequence_breakers",
    "dynatemp_exponent",
    "mirostat_eta",
    "mirostat_tau",
    "penalize_nl",
    "xtc_threshold",
];

/// Accepts them all. [`Fields::finish`] accepts a switch that zero or false turns off, so those need no entry.
pub(crate) fn pass_over(fields: &mut Fields) -> Result<(), Failure> {
    fields.pass_over(BOOKKEEPING);
    fields.pass_over(TUNING);
    for (key, off) in [
        ("function_call", json!("none")),
        ("function_call", json!("auto")),
        ("modalities", json!(["text"])),
        ("verbosity", json!("medium")),
        ("min_keep", json!(1)),
        ("top_n_sigma", json!(-1)),
    ] {
        fields.pass_over_if(key, &off);
    }
    // Here it is zero or false that would change the answer.
    for (key, usual) in [
        ("add_generation_prompt", json!(true)),
        ("do_sample", json!(true)),
        ("length_penalty", json!(1)),
        ("num_beams", json!(1)),
        ("parse_tool_calls", json!(true)),
        ("skip_special_tokens", json!(true)),
        ("spaces_between_special_tokens", json!(true)),
        ("tfs", json!(1)),
        ("tfs_z", json!(1)),
        ("typ_p", json!(1)),
        ("typical_p", json!(1)),
    ] {
        if !fields.pass_over_if(key, &usual) && fields.peek(key).is_some() {
            return Err(Failure::unsupported(
                key,
                format_args!("is not implemented; leave it out, or give {usual}"),
            ));
        }
    }
    // llama.cpp's page sends the order of its samplers, and switches each off apart from that.
    if fields.peek("samplers").is_some_and(is_usual_order) {
        fields.pass_over(&["samplers"]);
    }
    Ok(())
}

fn is_usual_order(samplers: &Value) -> bool {
    let usual = ["top_k", "top_p", "min_p", "temperature"];
    let names = samplers.as_array().into_iter().flatten().filter_map(Value::as_str);
    names.filter(|name| usual.contains(name)).eq(usual)
}
