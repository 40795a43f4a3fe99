//! Tells a command from a message.

use anyhow::{Result, bail};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command {
    Help,
    System,
    Set,
    Retry,
    Undo,
    File,
    Save,
    Load,
    Clear,
    Exit,
}

/// Each with its name, its argument, and what it does. An argument in brackets may be left out.
pub const COMMANDS: [(Command, &str, &str, &str); 10] = [
    (Command::Help, "/help", "", "show this"),
    (Command::System, "/system", "[TEXT]", "show the system prompt, or set it; `default` removes it"),
    (
        Command::Set,
        "/set",
        "[NAME VALUE]",
        "show the settings, or change one; the value `default` takes it back",
    ),
    (Command::Retry, "/retry", "", "write the last reply again"),
    (Command::Undo, "/undo", "", "take back the last message and its reply, or the files that wait"),
    (Command::File, "/file", "PATH", "add a text file to the next message"),
    (Command::Save, "/save", "PATH", "save the conversation as JSON"),
    (Command::Load, "/load", "PATH", "go on with a saved conversation, in the place of this one"),
    (Command::Clear, "/clear", "", "forget the conversation, but for the system prompt"),
    (Command::Exit, "/exit", "", "end the chat, as Ctrl-D does"),
];

/// What encloses a text of several lines.
pub const QUOTES: &str = r#"""""#;

impl Command {
    pub fn takes_a_path(self) -> bool {
        matches!(self, Self::File | Self::Save | Self::Load)
    }
}

pub fn help() -> String {
    let lines =
        COMMANDS.map(|(_, name, argument, does)| format!("  {:<19}{does}\n", format!("{name} {argument}")));
    lines.concat()
        + "Pasted text is one message. To type several lines, press Alt-Enter or Ctrl-J, or put them between \"\"\" and \"\"\".\n\
           Tab completes, Up and Ctrl-R recall, and Ctrl-C stops a reply. To send a command as text, start it with //."
}

#[derive(Debug, PartialEq)]
pub enum Input<'a> {
    Nothing,
    Message(&'a str),
    /// With its argument, which may be empty.
    Command(Command, &'a str),
}

impl<'a> Input<'a> {
    /// Unless it `is_typed`, text may be a stranger's, so it reaches no file and no setting.
    pub fn read(text: &'a str, is_typed: bool) -> Result<Self> {
        let trimmed = text.trim();
        if !is_typed && !["", "/clear", "/exit"].contains(&trimmed) {
            return Ok(Self::Message(text));
        }
        let (word, argument) = split_word(trimmed);
        let looks_like_command = |word: &str| {
            word.strip_prefix('/')
                .is_some_and(|name| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_lowercase()))
        };
        let Some((command, name, usage, _)) = COMMANDS.into_iter().find(|(_, name, ..)| *name == word) else {
            return Ok(match text {
                _ if trimmed.is_empty() => Self::Nothing,
                _ if looks_like_command(word) && !trimmed.contains('\n') => {
                    bail!(
                        "there is no command {word:.40}; /help lists them, and /{word:.40} sends it as text"
                    )
                }
                _ if word.strip_prefix('/').is_some_and(looks_like_command) => Self::Message(&trimmed[1..]),
                _ => Self::Message(unquoted(text)),
            });
        };
        let fits = usage.starts_with('[') || usage.is_empty() == argument.is_empty();
        Ok(match command {
            // A paste may start with anything.
            _ if trimmed.contains('\n') && command != Command::System => Self::Message(text),
            _ if !fits => bail!("give it as `{}`", format!("{name} {usage}").trim_end()),
            _ => Self::Command(command, unquoted(argument)),
        })
    }
}

/// The first word of `text`, and the rest.
pub fn split_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

/// Whether `text` has opened quotes, at its start or after `/system`, and more lines must follow.
pub fn is_unfinished(text: &str) -> bool {
    let text = text.strip_prefix("/system").unwrap_or(text).trim();
    text.strip_prefix(QUOTES)
        .is_some_and(|rest| !rest.ends_with(QUOTES) && rest.matches(QUOTES).count() % 2 == 0)
}

fn unquoted(text: &str) -> &str {
    let inner = text.trim().strip_prefix(QUOTES).and_then(|rest| rest.strip_suffix(QUOTES));
    // Quotes that close on their own line are a pasted docstring's.
    let inner = inner.filter(|inner| !inner.lines().next().is_some_and(|first| first.contains(QUOTES)));
    inner.map_or(text, |inner| inner.trim_matches('\n'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_command_is_one() {
        let typed = |text| Input::read(text, true).unwrap();
        for text in
            ["/usr/bin is what?", "// a comment", "/* C */", "/", "/save a\nb", "/etc\n/usr", "a /exit"]
        {
            assert_eq!(typed(text), Input::Message(text));
        }
        assert_eq!(typed("//exit now"), Input::Message("/exit now"));
        assert_eq!(typed("\"\"\"\n/exit\n  b\n\"\"\""), Input::Message("/exit\n  b"));
        assert_eq!(typed(" /system \"\"\"a\nb\"\"\""), Input::Command(Command::System, "a\nb"));
        for slip in ["/sav a", "/save", "/undo 2"] {
            assert!(Input::read(slip, true).is_err());
        }
        for text in [
            "/sav a",
            "/save a",
            "/file a",
            "/load a",
            "/system a",
            "/help",
            "/exit now",
            "//exit",
            "\"\"\"a\"\"\"",
        ] {
            assert_eq!(Input::read(text, false).unwrap(), Input::Message(text));
        }
    }

    #[test]
    fn a_pasted_module_with_docstrings_stays_whole() {
        let module = "\"\"\"A module.\"\"\"\ndef f():\n    \"\"\"A function.\"\"\"";
        assert_eq!(Input::read(module, true).unwrap(), Input::Message(module));
        assert!(!is_unfinished("\"\"\"A module.\"\"\"\nimport os"));
        assert!(
            is_unfinished("\"\"\"")
                && is_unfinished("/system \"\"\"a\nb")
                && !is_unfinished("\"\"\"a\nb\"\"\"")
        );
    }
}
