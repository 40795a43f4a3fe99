//! `/api/tags`, `/api/ps` and `/api/show`.

use std::time::{Duration, SystemTime};

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use fairyfuse::{ModelInfo, Task};
use jiff::Timestamp;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::failure::Failure;
use crate::fields::Fields;
use crate::intake::{Shared, admit};
use crate::models::{Lease, Slot, Wish};

/// What stands for never.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub(super) async fn offered(State(server): Shared) -> Json<Value> {
    Json(json!({"models": Value::from_iter(server.models.slots().map(|slot| entry(slot)))}))
}

pub(super) async fn loaded(State(server): Shared) -> Json<Value> {
    let entries = server.models.slots().filter(|slot| slot.running().is_some()).map(|slot| {
        let mut entry = entry(slot);
        entry["expires_at"] = time(SystemTime::now() + slot.time_left().min(CENTURY));
        (entry["size"], entry["size_vram"], entry["context_length"]) =
            (json!(slot.bytes()), json!(0), json!(slot.context()));
        entry
    });
    Json(json!({"models": Value::from_iter(entries)}))
}

pub(super) async fn show(State(server): Shared, body: Body) -> Result<Json<Value>, Failure> {
    let read = |body: &[u8]| {
        let mut fields = Fields::parse(body)?;
        let [name, older] = ["model", "name"].map(|key| fields.take::<String>(key, "a string"));
        fields.pass_over(&["verbose"]);
        let wish = Wish { name: name?.filter(|name| !name.is_empty()).or(older?), keep_alive: None };
        fields.finish().map(|()| wish)
    };
    let (wish, _admission) = admit(&server, body, read).await?;
    let lease = server.models.lease(&wish, None).await?;
    let offer = &lease.slot.offer;
    let family = offer.info.config["family"].as_str().unwrap_or_default();
    let model_info = json!({
        "general.architecture": family,
        "general.basename": offer.name,
        "general.parameter_count": weights(&offer.info),
        format!("{family}.context_length"): lease.slot.context(),
        format!("{family}.embedding_length"): offer.info.config["hidden"],
        format!("{family}.block_count"): offer.info.config["blocks"],
    });
    Ok(Json(json!({
        "modelfile": "",
        "parameters": format!("num_ctx {}", lease.slot.context()),
        "template": lease.running.template().map_or("", |template| template.source()),
        "details": details(&offer.info),
        "model_info": model_info,
        "capabilities": capabilities(&lease),
        "modified_at": time(offer.modified),
    })))
}

fn capabilities(lease: &Lease) -> Vec<&'static str> {
    let (running, task) = (&lease.running, lease.slot.offer.info.task);
    let all = [
        ("completion", task == Task::Generate),
        ("embedding", task == Task::Embed),
        ("tools", running.template().is_some()),
        ("thinking", running.template().is_some_and(|template| template.can_think())),
        ("insert", running.engine().is_some_and(|engine| engine.model.infill("", "", &[]).is_ok())),
    ];
    all.into_iter().filter_map(|(name, has_it)| has_it.then_some(name)).collect()
}

fn entry(Slot { offer, .. }: &Slot) -> Value {
    let digest: String =
        Sha256::digest(offer.info.conversion.to_string()).iter().map(|byte| format!("{byte:02x}")).collect();
    json!({
        "name": offer.name,
        "model": offer.name,
        "modified_at": time(offer.modified),
        "size": offer.info.bytes,
        "digest": digest,
        "details": details(&offer.info),
    })
}

fn details(info: &ModelInfo) -> Value {
    let (family, weights) = (&info.config["family"], weights(info) as f64);
    let size =
        if weights >= 1e9 { format!("{:.1}B", weights / 1e9) } else { format!("{:.0}M", weights / 1e6) };
    let bits = 8.0 * info.layers.iter().map(|layer| layer.bytes).sum::<usize>() as f64 / weights;
    json!({
        "parent_model": "",
        "format": "fairy",
        "family": family,
        "families": [family],
        "parameter_size": size,
        "quantization_level": format!("{bits:.1} bits"),
    })
}

/// Those of its linear layers.
fn weights(info: &ModelInfo) -> usize {
    info.layers.iter().map(|layer| layer.outputs * layer.inputs).sum()
}

fn time(time: SystemTime) -> Value {
    json!(Timestamp::try_from(time).unwrap_or_default().to_string())
}
