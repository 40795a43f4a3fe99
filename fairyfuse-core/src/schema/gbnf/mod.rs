//! Grammars in llama.cpp's GBNF.
//!
//! GBNF works on characters, and `llguidance` on lexemes that never step back. Cutting a grammar into lexemes would change
//! its language, so all of it becomes one. That is a regular expression, in which a rule cannot lead to itself. So each
//! rule is written once for each *level*, and a reference that closes a loop goes to the next level. The last has none.

mod parse;

use std::collections::HashMap;
use std::fmt::Write;

use serde_json::json;

use self::parse::Node;
use super::Grammar;
use crate::error::{Error, Result};

const MOST_BYTES: usize = 256 << 10;
/// Rules that lead to one another in a row, without a loop.
const MOST_CHAINED: usize = 200;
const MOST_LEVELS: usize = 100;
/// A large grammar has fewer levels, so that all of them take about so many bytes.
const BYTES_OF_LEVELS: usize = 1 << 20;
const EMPTY: &str = "/a{0}/";

/// A grammar in GBNF that a reply can be held to. A rule can lead back to itself 100 times, and less often in a grammar
/// of over 10 kB.
///
/// ```
/// # use fairyfuse_core as fairyfuse;
/// # let model = fairyfuse::unstable::example_model();
/// let mut options = fairyfuse::GenerateOptions::default();
/// options.gbnf = Some(fairyfuse::Gbnf::new(r#"root ::= "yes" | "no""#)?);
/// let mut answer = String::new();
/// for piece in model.context().generate(&model.encode_prompt("Is it raining?")?, &options)? {
///     answer += &piece?.text;
/// }
/// assert!(answer == "yes" || answer == "no");
/// # Ok::<(), fairyfuse::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Gbnf(pub(crate) Grammar);

impl Gbnf {
    /// Reads a grammar, which starts at its rule `root`. An error names the line.
    pub fn new(text: &str) -> Result<Self> {
        let lark = as_lark(text)
            .map_err(|problem| Error::InvalidArgument(format!("the grammar is unsound: {problem}")))?;
        Ok(Self(Grammar::new(lark)))
    }
}

fn as_lark(text: &str) -> Result<String, String> {
    if text.len() > MOST_BYTES {
        return Err(format!("it has {} bytes, and the limit is {MOST_BYTES}; shorten it", text.len()));
    }
    let rules = parse::rules(text)?;
    let mut order = Order { rules: &rules, sorted: Vec::new(), places: HashMap::new(), has_loops: false };
    order.visit("root", 0)?;
    let levels = if order.has_loops { (BYTES_OF_LEVELS / text.len()).min(MOST_LEVELS) } else { 1 };

    // From the last level to the first, with whether each rule has any text at each of the last two.
    let (mut lark, mut own) = (String::new(), Vec::new());
    for level in (0..levels).rev() {
        let deeper = std::mem::take(&mut own);
        for (place, rule) in order.sorted.iter().enumerate() {
            let name_of = |name: &str| {
                let target = order.places[name]?;
                let (level, have_text) = if target < place { (level, &own) } else { (level + 1, &deeper) };
                (have_text.get(target) == Some(&true)).then(|| format!("R_{target}_{level}"))
            };
            let body = written(rule, &name_of);
            body.iter().for_each(|body| _ = writeln!(lark, "R_{place}_{level}: {body}"));
            own.push(body.is_some());
        }
    }
    if own.last() != Some(&true) {
        return Err("no text fits it, since `root` never ends; give each loop a way out".into());
    }
    Ok(format!("start: R_{}_0\n{lark}", own.len() - 1))
}

/// Puts each rule after those that it refers to, except where a reference closes a loop.
struct Order<'r, 't> {
    rules: &'r HashMap<&'t str, Node<'t>>,
    sorted: Vec<&'r Node<'t>>,
    /// A rule has none while it is being visited.
    places: HashMap<&'t str, Option<usize>>,
    has_loops: bool,
}

impl<'t> Order<'_, 't> {
    fn visit(&mut self, name: &'t str, depth: usize) -> Result<(), String> {
        if let Some(place) = self.places.get(name) {
            self.has_loops |= place.is_none();
            return Ok(());
        }
        if depth > MOST_CHAINED {
            return Err(format!("over {MOST_CHAINED} rules lead to one another in a row; join some"));
        }
        let rule = self.rules.get(name).ok_or_else(|| format!("it has no rule `{name:.60}`; define it"))?;
        self.places.insert(name, None);
        let mut unread = vec![rule];
        while let Some(node) = unread.pop() {
            match node {
                Node::Rule(name) => self.visit(name, depth + 1)?,
                Node::Sequence(nodes) | Node::Choice(nodes) => unread.extend(nodes),
                Node::Repeat { node, .. } => unread.push(node),
                Node::Text(_) | Node::Class { .. } => {}
            }
        }
        self.places.insert(name, Some(self.sorted.len()));
        self.sorted.push(rule);
        Ok(())
    }
}

/// A `node` in Lark's syntax, unless no text fits it.
fn written(node: &Node<'_>, name_of: &dyn Fn(&str) -> Option<String>) -> Option<String> {
    Some(match node {
        Node::Rule(name) => name_of(name)?,
        Node::Text(text) if text.is_empty() => EMPTY.into(),
        Node::Text(text) => json!(text).to_string().replace('\x7f', r"\u007f"),
        Node::Class { ranges, is_negated } if ranges.is_empty() => is_negated.then_some("/(?s:.)/")?.into(),
        Node::Class { ranges, is_negated } => {
            let range = |&(first, last): &(char, char)| {
                format!(r"\x{{{:x}}}-\x{{{:x}}}", u32::from(first), u32::from(last))
            };
            format!(
                "/[{}{}]/",
                if *is_negated { "^" } else { "" },
                ranges.iter().map(range).collect::<String>()
            )
        }
        Node::Sequence(nodes) if nodes.is_empty() => EMPTY.into(),
        Node::Sequence(nodes) => {
            nodes.iter().map(|node| written(node, name_of)).collect::<Option<Vec<_>>>()?.join(" ")
        }
        Node::Choice(nodes) => {
            let choices: Vec<_> = nodes.iter().filter_map(|node| written(node, name_of)).collect();
            (!choices.is_empty()).then(|| format!("({})", choices.join(" | ")))?
        }
        Node::Repeat { node: inner, least, most } => match written(inner, name_of)
            .filter(|_| *most != Some(0))
        {
            Some(text) => {
                let text = if matches!(**inner, Node::Repeat { .. }) { format!("({text})") } else { text };
                format!("{text}{{{least},{}}}", most.map(|most| most.to_string()).unwrap_or_default())
            }
            None => (*least == 0).then_some(EMPTY)?.into(),
        },
    })
}
