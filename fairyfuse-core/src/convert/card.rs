//! A model card, with which a converted model can be published on the hub.

use std::fmt::Write;
use std::path::Path;

use serde_json::json;

use super::Summary;
use crate::error::{Error, Result};
use crate::format::{Conversion, ModelFile};
use crate::os::AtomicFile;
use crate::progress::{Progress, Report};
use crate::source::{HubId, Licence};

/// How each of our cards starts.
const START: &str = "---\nlibrary_name: fairyfuse\n";

/// Refuses to replace a file that is not such a card, or the `model` itself.
pub(super) fn check_path(path: &Path, model: &Path) -> Result<()> {
    let is_card = || std::fs::read_to_string(path).is_ok_and(|text| text.starts_with(START));
    if path.exists() && !is_card() || std::path::absolute(path).ok() == std::path::absolute(model).ok() {
        return Err(Error::invalid_file(path, "the model card would replace this file; name another for it"));
    }
    AtomicFile::create(path).map(drop)
}

pub(super) fn write(
    path: &Path,
    model: &Path,
    summary: &Summary,
    licence: Option<Licence>,
    report: Report<'_>,
) -> Result<()> {
    if licence.is_none() {
        report(Progress::Notice(
            "warning: the source states no licence; add it to the card before you publish the model",
        ));
    }
    let converted = ModelFile::open(model)?;
    let conversion = &converted.manifest.conversion;
    let file = model.file_name().unwrap_or_default().to_string_lossy();
    let command = if converted.manifest.tokens.chat_template.is_some() {
        "fairyfuse chat -m OWNER/REPOSITORY"
    } else {
        "fairyfuse generate -m OWNER/REPOSITORY \"Once upon a time\""
    };
    let mut text = front_matter(conversion, licence.as_ref());
    let _ = write!(
        text,
        "\n# {} for FairyFuse\n\nThis model is converted already. FairyFuse runs it on a CPU, given the name of this \
         repository:\n\n```sh\n{command}\n```\n\n| | |\n| --- | --- |\n",
        plain(&conversion.source)
    );
    let licence =
        licence.map_or("not stated by the source".into(), |licence| licence.name.unwrap_or(licence.id));
    let rows = [
        (
            "File",
            Some(format!(
                "{file}, {} MB, format version {}",
                summary.bytes.div_ceil(1_000_000),
                converted.version
            )),
        ),
        ("Source", Some(conversion.source.clone())),
        ("Adapters", Some(conversion.adapters.join(", ")).filter(|names| !names.is_empty())),
        ("Licence", Some(licence)),
        ("Family", Some(converted.manifest.config.family.clone())),
        ("Method", Some(conversion.method.clone())),
        ("Level", conversion.level.clone()),
        ("Calibration text", conversion.calibration.clone()),
        ("Budget", conversion.bits.map(|bits| format!("{bits} bits"))),
        ("Stages", conversion.bits.is_none().then(|| conversion.stages.to_string())),
        ("Bits per weight", Some(format!("{:.2}", summary.bits_per_weight))),
        ("Error in the weights", Some(format!("{:.2}% of the source's", 100.0 * summary.relative_error))),
        ("Converted by", Some(concat!("FairyFuse ", env!("CARGO_PKG_VERSION")).into())),
    ];
    let notes = conversion.notices.iter().map(|notice| ("Note", Some(notice.clone())));
    for (title, value) in rows.into_iter().chain(notes).filter_map(|(title, value)| Some((title, value?))) {
        let _ = writeln!(text, "| {title} | {} |", plain(&value));
    }
    let mut card = AtomicFile::create(path)?;
    card.write(text.as_bytes())?;
    card.commit()?;
    report(Progress::Notice(&format!("wrote the model card {}", path.display())));
    Ok(())
}

fn front_matter(conversion: &Conversion, licence: Option<&Licence>) -> String {
    let base = HubId::parse(&conversion.source).map(|id| id.repository);
    let relation =
        base.as_ref().map(|_| if conversion.adapters.is_empty() { "quantized" } else { "finetune" });
    let fields = [
        ("pipeline_tag", Some("text-generation")),
        ("license", licence.map(|licence| &*licence.id)),
        ("license_name", licence.and_then(|licence| licence.name.as_deref())),
        ("license_link", licence.and_then(|licence| licence.link.as_deref())),
        ("base_model", base.as_deref()),
        ("base_model_relation", relation),
    ];
    let mut text = START.to_owned();
    for (key, value) in fields.into_iter().filter_map(|(key, value)| Some((key, value?))) {
        // A string of JSON is one of YAML too.
        let is_bare = value.starts_with(char::is_alphabetic)
            && value.chars().all(|c| c.is_alphanumeric() || "-_./".contains(c));
        let _ = writeln!(text, "{key}: {}", if is_bare { value.into() } else { json!(value).to_string() });
    }
    text + "---\n"
}

/// Text that Markdown shows as it is, within one cell.
fn plain(text: &str) -> String {
    let escape = |c: char| {
        ("\\`*[]<>|&".contains(c).then_some('\\')).into_iter().chain([if c.is_control() { ' ' } else { c }])
    };
    text.chars().flat_map(escape).collect()
}
