//! Jinja, with the settings and additions of `transformers`, and with bounds on what a template may cost.

use minijinja::syntax::SyntaxConfig;
use minijinja::value::{Kwargs, ValueKind};
use minijinja::{AutoEscape, Environment, Error, ErrorKind, Value};

pub(super) const PAST_THE_LIMIT: &str = "it runs, grows or nests past the limit";
const NAME: &str = "template";
/// A unit pays for one instruction or for 64 bytes. A real template takes about 100 for a message.
const FUEL: u64 = 2_000_000;
/// The values in one that is printed, and how deep they may lie.
const MOST_PARTS: usize = 1 << 20;
const MOST_LEVELS: usize = 256;

pub(super) fn compile(source: &str) -> Result<Environment<'static>, String> {
    let mut environment = Environment::new();
    let syntax = SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build();
    environment.set_syntax(syntax.map_err(describe)?);
    environment.set_auto_escape_callback(|_| AutoEscape::None);
    environment.set_fuel(Some(FUEL));
    environment.set_recursion_limit(100);
    environment.set_formatter(|output, state, value| {
        check_size(value)?;
        minijinja::escape_formatter(output, state, value)
    });
    environment.set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
    environment.add_function("raise_exception", raise_exception);
    environment.add_function("strftime_now", strftime_now);
    environment.add_filter("tojson", to_json);
    environment.add_test("iterable", |value: &Value| !value.is_none() && value.try_iter().is_ok());
    let source = without_generation_tags(&source.replace("\r\n", "\n"));
    environment.add_template_owned(NAME, source).map_err(describe)?;
    Ok(environment)
}

pub(super) fn render(environment: &Environment<'_>, variables: Value) -> Result<String, String> {
    environment.get_template(NAME).and_then(|template| template.render(variables)).map_err(describe)
}

fn describe(error: Error) -> String {
    let problem = match (error.kind(), error.detail()) {
        (ErrorKind::OutOfFuel, _) => PAST_THE_LIMIT.into(),
        (ErrorKind::InvalidOperation, Some(detail)) => detail.into(),
        (kind, Some(detail)) => format!("{kind}: {detail}"),
        (kind, None) => kind.to_string(),
    };
    format!("{problem:.500}{}", error.line().map(|line| format!(" (line {line})")).unwrap_or_default())
}

/// `{% generation %}` marks the assistant's text for training, and otherwise acts as any block does.
fn without_generation_tags(source: &str) -> String {
    let tags = source.split("{%").map(|rest| {
        match rest.split_once("%}").map(|(tag, _)| tag.trim_matches(['-', '+']).trim()) {
            Some("generation") => rest.replacen("generation", "if true", 1),
            Some("endgeneration") => rest.replacen("endgeneration", "endif", 1),
            _ => rest.into(),
        }
    });
    tags.collect::<Vec<_>>().join("{%")
}

/// A few steps can make a list that holds itself, or one that has doubled 64 times. Printing it would never end.
fn check_size(value: &Value) -> Result<(), Error> {
    fn fits(value: &Value, level: usize, parts: &mut usize) -> bool {
        *parts += 1;
        let is_map = value.kind() == ValueKind::Map;
        // To look into any other iterable might use it up.
        let inner = (is_map || value.kind() == ValueKind::Seq).then(|| value.try_iter().ok()).flatten();
        *parts <= MOST_PARTS
            && level <= MOST_LEVELS
            && inner.into_iter().flatten().all(|item| {
                let item = if is_map { value.get_item(&item).unwrap_or_default() } else { item };
                fits(&item, level + 1, parts)
            })
    }
    if fits(value, 0, &mut 0) { Ok(()) } else { Err(Error::new(ErrorKind::InvalidOperation, PAST_THE_LIMIT)) }
}

fn raise_exception(message: String) -> Result<Value, Error> {
    Err(Error::new(ErrorKind::InvalidOperation, message))
}

fn strftime_now(format: &str) -> Result<String, Error> {
    if format.len() > 256 {
        return Err(Error::new(ErrorKind::InvalidOperation, "the format of a date is over 256 bytes"));
    }
    jiff::fmt::strtime::format(format, &jiff::ZonedDateTime::now())
        .map_err(|cause| Error::new(ErrorKind::InvalidOperation, cause.to_string()))
}

/// Jinja's own filter escapes the characters of HTML, and that of `transformers` does not.
fn to_json(value: &Value, options: Kwargs) -> Result<String, Error> {
    if options.get::<Option<bool>>("ensure_ascii")? == Some(true) {
        return Err(Error::new(ErrorKind::InvalidOperation, "tojson's `ensure_ascii` is not implemented"));
    }
    check_size(value)?;
    let indent = options.get::<Option<u8>>("indent")?.map(Value::from);
    let json = minijinja::filters::tojson(value, indent, options)?.to_string();
    let escapes = [(r"\u003c", "<"), (r"\u003e", ">"), (r"\u0026", "&"), (r"\u0027", "'")];
    let unescape = |part: &str| {
        escapes.iter().fold(part.to_owned(), |part, (escape, plain)| part.replace(escape, plain))
    };
    Ok(json.split(r"\\").map(unescape).collect::<Vec<_>>().join(r"\\"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(source: &str) -> Result<String, String> {
        render(&compile(source)?, Value::from(()))
    }

    /// The expected texts are those of `transformers`.
    #[test]
    fn templates_render_as_in_transformers() {
        for (source, wanted) in [
            ("  {% if true %}\r\na\r\n  {% endif %}\nb\n", "a\nb"),
            (
                "{{ ' a</t>b '.strip().split('</t>')[-1].upper() }} {{ 'ab'.startswith(('x', 'a')) }}",
                "B True",
            ),
            ("{{ none }} {{ absent }}{{ [1, 'a'][::-1] }} {{ {'k': 1}.get('j', 2) }}", "None ['a', 1] 2"),
            (r#"{{ {'b': "<é'>", 'a': '\\u003c'} | tojson }}"#, r#"{"b": "<é'>", "a": "\\u003c"}"#),
            ("{{ [1] | tojson(indent=2, ensure_ascii=false) }}", "[\n  1\n]"),
            ("{% for i in range(5) %}{% if i == 2 %}{% break %}{% endif %}{{ i }}{% endfor %}", "01"),
            ("a {%- generation %}\n<b>{% endgeneration -%} c", "a<b>c"),
            ("{{ none is iterable }} {{ 'a' is iterable }} {{ 1 is iterable }}", "False True False"),
            ("{{ strftime_now('%d %b %Y') | length }}", "11"),
        ] {
            assert_eq!(run(source).as_deref(), Ok(wanted), "{source}");
        }
        assert!(run("{% include 'Cargo.toml' %}").is_err());
        assert_eq!(run("\n{{ raise_exception('no') }}"), Err("no (line 2)".into()));
    }
}
