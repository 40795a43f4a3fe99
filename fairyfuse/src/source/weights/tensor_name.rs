//! FairyFuse's own names for tensors, taken apart and translated.

/// A name such as `norm.weight`, `blocks.3.q.bias` or `blocks.3.experts.17.up.weight`.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub block: Option<&'a str>,
    pub expert: Option<usize>,
    pub part: &'a str,
    pub suffix: &'a str,
}

impl<'a> Name<'a> {
    pub fn parse(name: &'a str) -> Self {
        let numbered =
            |name: &'a str, start: &str| match name.strip_prefix(start).and_then(|rest| rest.split_once('.'))
            {
                Some((number, rest)) => (Some(number), rest),
                None => (None, name),
            };
        let (block, rest) = numbered(name, "blocks.");
        let (expert, rest) = numbered(rest, "experts.");
        let (part, suffix) = rest.split_once('.').unwrap_or((rest, ""));
        Self { block, expert: expert.and_then(|number| number.parse().ok()), part, suffix }
    }

    /// The name of the same kind of tensor of another `part` of its block.
    pub fn sibling(&self, part: &str) -> String {
        format!("blocks.{}.{part}.{}", self.block.unwrap_or_default(), self.suffix)
    }
}

/// Splits a name into its block, and the rest as `names` spells it.
///
/// An entry of `names` is for one tensor, as `delta_rates.weight` is, or for all of a part, as `q` is. Those for
/// an expert's parts start with `experts.`, and their spelling may have `*` for its number.
pub(crate) fn translate<'a>(names: &[(&str, &str)], name: &'a str) -> (Option<&'a str>, String) {
    let Name { block, expert, part, suffix } = Name::parse(name);
    let part = if expert.is_some() { format!("experts.{part}") } else { part.into() };
    let find = |wanted: &str| names.iter().find(|(ours, _)| *ours == wanted).map(|&(_, own)| own);
    let own = match find(&format!("{part}.{suffix}")) {
        Some(own) => own.into(),
        None => format!("{}.{suffix}", find(&part).unwrap_or(&part)),
    };
    (block, own.replace('*', &expert.unwrap_or(0).to_string()))
}
