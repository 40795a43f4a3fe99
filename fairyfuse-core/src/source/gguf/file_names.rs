//! What the names of published GGUF files say, and which of several files to take.

use std::cmp::Reverse;

const ENDING: &str = ".gguf";
const MOST_PARTS: usize = 1024;

/// Types that hold a binary or ternary model exactly. The ternary ones come first, since they can hold either.
const LOW_BIT: [&str; 7] = ["Q2_0", "PQ2_0", "TQ2_0", "I2_S", "PTQ1_0", "TQ1_0", "Q1_0"];

/// The other types that can be read, the most precise first. Each stands for its variants too, as in `Q4_K_M`.
const BY_PRECISION: [&str; 24] = [
    "F32", "FP32", "BF16", "F16", "FP16", "Q8_0", "Q8_K", "F8_E4M3", "Q6_K", "Q5_K", "Q5_1", "Q5_0", "Q4_K",
    "IQ4_NL", "IQ4_XS", "Q4_1", "Q4_0", "NVFP4", "MXFP4", "Q3_K", "IQ3", "Q2_K", "IQ2", "IQ1",
];
/// The variants of a type, the most precise first.
const VARIANTS: [&str; 5] = ["_XL", "_L", "_M", "_S", "_XS"];

/// How the names of types start that cannot be read.
const NOT_IMPLEMENTED: [&str; 2] = ["Q4_0_4_", "Q4_0_8_"];

/// How the names of files start that only go with a model.
const COMPANIONS: [&str; 2] = ["._", "mtp-"];
/// The words, anywhere in a path, for kinds of model that can only draft for another.
const DRAFTERS: [&str; 3] = ["dflash", "eagle3", "dspark"];
/// A file with one of these words may be a part of a model, or a whole one that has that part too.
const MAY_BE_PARTS: [&str; 4] = ["lora", "mtp", "draft", "assistant"];

/// A name such as `model-00002-of-00003.gguf`.
pub(in crate::source) struct Part<'a> {
    stem: &'a str,
    number: usize,
    count: usize,
}

impl<'a> Part<'a> {
    pub fn of(name: &'a str) -> Option<Self> {
        let five_digits = |text: &str| {
            (text.len() == 5 && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
        };
        let (rest, count) = name.strip_suffix(ENDING)?.rsplit_once("-of-")?;
        let (stem, number) = rest.rsplit_once('-')?;
        let part = Self { stem, number: five_digits(number)?, count: five_digits(count)? };
        (part.count <= MOST_PARTS && (1..=part.count).contains(&part.number)).then_some(part)
    }

    /// The names of all parts, in their order.
    pub fn all(&self) -> impl Iterator<Item = String> {
        (1..=self.count).map(|number| format!("{}-{number:05}-of-{:05}{ENDING}", self.stem, self.count))
    }
}

pub(in crate::source) fn is_gguf(name: &str) -> bool {
    name.to_lowercase().ends_with(ENDING)
}

/// A file's name without its ending, and without the numbers of a part.
pub(in crate::source) fn stem(name: &str) -> &str {
    let without_ending = || if is_gguf(name) { &name[..name.len() - ENDING.len()] } else { name };
    Part::of(name).map_or_else(without_ending, |part| part.stem)
}

/// One name for each model among `names`. Files for images, drafts and importance matrices are none.
pub(crate) fn models(mut names: Vec<String>) -> Vec<String> {
    let is_companion = |path: &str| {
        let name = path.rsplit('/').next().unwrap_or(path).to_lowercase();
        name.contains("mmproj")
            || DRAFTERS.iter().any(|word| after_word(path, word).is_some())
            || COMPANIONS.iter().any(|start| name.starts_with(start))
            || stem(&name).ends_with("imatrix") && rank(&name).0.is_none()
    };
    names.retain(|name| is_gguf(name) && !is_companion(name));
    names.sort();
    names.dedup_by(|a, b| stem(a) == stem(b));
    names
}

/// The one of `models` that is `wanted`, by its type or its name. Without a wish, the best.
pub(crate) fn choose<'a>(models: &'a [String], wanted: Option<&str>) -> Result<&'a str, String> {
    let is_wanted = |name: &&String| {
        wanted.is_none_or(|wanted| stem(name) == stem(wanted) || after(name, wanted).is_some())
    };
    // `Q4_K` also finds `Q4_K_M`, but a file of just that type comes first.
    let is_variant =
        |name: &str| wanted.and_then(|wanted| after(name, wanted)).is_some_and(|rest| rest.starts_with('_'));
    let may_be_part =
        |name: &str| MAY_BE_PARTS.iter().filter(|word| after_word(name, word).is_some()).count();
    let key = |name: &&String| {
        (is_variant(name), is_not_implemented(name), may_be_part(name), Reverse(rank(name)), name.len())
    };
    let listed = || models.iter().take(40).map(|name| format!("{name:.200}")).collect::<Vec<_>>().join(", ");
    match models.iter().filter(is_wanted).min_by_key(key) {
        Some(name) if is_not_implemented(name) => Err(format!(
            "{name} is of a type that is not implemented, and that llama.cpp has dropped; take another from {}",
            listed()
        )),
        Some(name) => Ok(name),
        None => Err(format!(
            "no GGUF file is of the type `{}`; there are {}",
            wanted.unwrap_or_default(),
            listed()
        )),
    }
}

/// Whether `chosen` is of a low-bit type among ordinary ones, as when a model is published in every type.
pub(in crate::source) fn may_be_ruined(chosen: &str, models: &[String]) -> bool {
    let is_any = |name: &str, kinds: &[&str]| kinds.iter().any(|kind| after(name, kind).is_some());
    is_any(chosen, &LOW_BIT) && models.iter().any(|name| is_any(name, &["Q8_0", "Q6_K", "Q5_K", "Q4_K"]))
}

/// Greater for a better file: by its type, which is `None` if it is unknown, and then by its variant.
fn rank(name: &str) -> (Option<Reverse<usize>>, Reverse<usize>) {
    let mut types = LOW_BIT.iter().chain(&BY_PRECISION).enumerate().filter(|_| !is_only_named_ternary(name));
    let found = types.find_map(|(position, kind)| Some((position, after(name, kind)?)));
    let rest = found.as_ref().map_or("", |(_, rest)| rest);
    let variant = VARIANTS.iter().position(|variant| rest.starts_with(variant)).unwrap_or(VARIANTS.len());
    (found.map(|(position, _)| Reverse(position)), Reverse(variant))
}

/// One publisher's `UD-TQ1_0` is no ternary model, but a mix of the coarsest types.
fn is_only_named_ternary(name: &str) -> bool {
    name.to_uppercase().contains("UD-TQ1_0")
}

fn is_not_implemented(name: &str) -> bool {
    NOT_IMPLEMENTED.iter().any(|start| name.to_uppercase().contains(start))
}

/// What follows `kind` in `name`, if that is the file's type. In `model-bf16.Q4_K_M` the first type is the source's.
fn after(name: &str, kind: &str) -> Option<String> {
    let is_last =
        |rest: &String| LOW_BIT.iter().chain(&BY_PRECISION).all(|other| after_word(rest, other).is_none());
    after_word(name, kind).filter(is_last)
}

/// What follows `kind` in `name`, in capitals, if the name has it as a word of its own.
pub(in crate::source) fn after_word(name: &str, kind: &str) -> Option<String> {
    let name = stem(name).to_uppercase();
    let kind = kind.to_uppercase();
    let is_edge = |neighbour: Option<char>| neighbour.is_none_or(|c| !c.is_ascii_alphanumeric());
    let mut splits = name.rmatch_indices(&kind).map(|(at, _)| (&name[..at], &name[at + kind.len()..]));
    let (_, rest) =
        splits.find(|(before, rest)| is_edge(before.chars().next_back()) && is_edge(rest.chars().next()))?;
    Some(rest.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(names: &str, wanted: Option<&str>) -> Result<String, String> {
        choose(&models(names.split(' ').map(|name| format!("{name}.gguf")).collect()), wanted).map(Into::into)
    }

    #[test]
    fn an_exact_file_comes_first_and_then_the_most_precise() {
        for (names, best) in [
            ("m-F16 m-Q2_0 m-Q8_0", "m-Q2_0"),
            ("m-Q1_0 m-Q2_0_g64", "m-Q2_0_g64"),
            ("ggml-model-i2_s m-f16", "ggml-model-i2_s"),
            ("m.Q4_K_S m.Q4_K_M m.Q2_K m.IQ4_XS", "m.Q4_K_M"),
            ("mmproj-F32 m-Q8_0 m-UD-TQ1_0 m-imatrix", "m-Q8_0"),
            ("m-bf16.Q2_K m-bf16.Q6_K m-bf16.Q4_K_M", "m-bf16.Q6_K"),
            ("dflash-m-BF16 m-LoRA-F16 m-Q8_0", "m-Q8_0"),
            ("m-dspark-BF16 m-DFlash-F16 eagle3/m-F32 m.draft.F16 m-MTP-F16 m-Q4_K_M", "m-Q4_K_M"),
            ("m-MTP-Q8_0 m-MTP-Q4_0 m-MTP-dspark-Q2_0", "m-MTP-Q8_0"),
            ("m-Q4_0_4_8 model", "model"),
            ("m-IQ1_M m-IQ3_XXS m-IQ3_XS m-IQ2_M m-UD-TQ1_0", "m-IQ3_XS"),
            ("BF16/m-BF16-00002-of-00002 BF16/m-BF16-00001-of-00002 m-Q6_K", "BF16/m-BF16-00001-of-00002"),
        ] {
            assert_eq!(chosen(names, None), Ok(format!("{best}.gguf")));
        }
    }

    #[test]
    fn a_type_is_matched_as_a_whole_word() {
        let names = "m-BF16 m-F16 m-PQ2_0 m-Q2_0 m-Q2_0_g64 m-Q4_K m-Q4_K_M m-IQ3_M m-Q4_0_4_4";
        for wanted in ["F16", "BF16", "Q2_0", "PQ2_0", "Q4_K", "Q4_K_M", "IQ3_M"] {
            assert_eq!(chosen(names, Some(&wanted.to_lowercase())), Ok(format!("m-{wanted}.gguf")));
        }
        assert!(chosen(names, Some("Q5_K")).unwrap_err().contains("m-Q4_K_M.gguf"));
        assert!(chosen(names, Some("Q4_0_4_4")).unwrap_err().contains("not implemented"));
    }
}
