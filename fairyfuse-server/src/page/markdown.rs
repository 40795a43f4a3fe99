//! Turns Markdown into the steps that build its elements. No HTML is ever written or parsed, so text stays text.
//!
//! A string is a text, an object opens an element, and `null` closes the last one.

use pulldown_cmark::{Alignment, CodeBlockKind, Event, Options, Parser, Tag, TagEnd};
use serde_json::{Value, json};

/// Deeper elements are left out, and their text is kept. A browser's tab can crash on some thousands.
const MOST_DEPTH: usize = 64;

pub(super) fn steps(text: &str) -> Value {
    let options = Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH | Options::ENABLE_TASKLISTS;
    let (mut steps, mut table, mut depth) = (Vec::new(), Table::default(), 0);
    let whole = |tag: &str, text: &str| [json!({"tag": tag}), json!(text), Value::Null];
    for event in Parser::new_ext(text, options) {
        match event {
            Event::Start(tag) => {
                steps.extend((depth < MOST_DEPTH).then(|| element(tag, &mut table)));
                depth += 1;
            }
            Event::End(tag) => {
                table.is_in_head &= tag != TagEnd::TableHead;
                depth -= 1;
                steps.extend((depth < MOST_DEPTH).then_some(Value::Null));
            }
            Event::Code(text) => steps.extend(whole("code", &text)),
            Event::SoftBreak | Event::HardBreak => steps.extend(whole("br", "")),
            Event::Rule => steps.extend(whole("hr", "")),
            Event::TaskListMarker(is_done) => steps.push(json!(if is_done { "☑ " } else { "☐ " })),
            Event::Text(text)
            | Event::Html(text)
            | Event::InlineHtml(text)
            | Event::InlineMath(text)
            | Event::DisplayMath(text)
            | Event::FootnoteReference(text) => steps.push(json!(&*text)),
        }
    }
    steps.into()
}

#[derive(Default)]
struct Table {
    columns: Vec<Alignment>,
    cells: usize,
    is_in_head: bool,
}

fn element(tag: Tag<'_>, table: &mut Table) -> Value {
    let name = match tag {
        Tag::Heading { level, .. } => return json!({"tag": level.to_string()}),
        Tag::CodeBlock(CodeBlockKind::Fenced(info)) => {
            return json!({"tag": "pre", "language": info.split_whitespace().next()});
        }
        Tag::HtmlBlock => return json!({"tag": "p", "class": "verbatim"}),
        Tag::List(Some(start)) => return json!({"tag": "ol", "start": start}),
        // An image would be a request to a place of the model's choice, so it is a link.
        Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. } if is_harmless(&dest_url) => {
            return json!({"tag": "a", "href": &*dest_url});
        }
        Tag::Table(columns) => {
            *table = Table { columns, cells: 0, is_in_head: true };
            "table"
        }
        Tag::TableCell => {
            let class = match table.columns.get(table.cells % table.columns.len().max(1)) {
                Some(Alignment::Center) => "center",
                Some(Alignment::Right) => "right",
                _ => "left",
            };
            table.cells += 1;
            return json!({"tag": if table.is_in_head { "th" } else { "td" }, "class": class});
        }
        Tag::TableHead | Tag::TableRow => "tr",
        Tag::Paragraph => "p",
        Tag::CodeBlock(CodeBlockKind::Indented) => "pre",
        Tag::BlockQuote(_) => "blockquote",
        Tag::List(None) => "ul",
        Tag::Item => "li",
        Tag::Emphasis => "em",
        Tag::Strong => "strong",
        Tag::Strikethrough => "del",
        _ => "span",
    };
    json!({"tag": name})
}

fn is_harmless(address: &str) -> bool {
    ["http://", "https://", "mailto:"].iter().any(|scheme| address.starts_with(scheme))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_stays_text_and_only_plain_links_are_links() {
        let found = steps("<b>x</b> [a](javascript:f()) ![b](https://example.org/b.png)");
        let link = json!({"tag": "a", "href": "https://example.org/b.png"});
        assert_eq!(
            found,
            json!([{"tag": "p"}, "<b>", "x", "</b>", " ", {"tag": "span"}, "a", null, " ", link, "b", null, null])
        );
        let deep = steps(&format!("{}x", ">".repeat(1000)));
        assert_eq!(deep.as_array().unwrap().len(), 2 * MOST_DEPTH + 1);
    }
}
