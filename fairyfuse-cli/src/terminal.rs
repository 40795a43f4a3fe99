//! All that the commands write. Nothing from a model or a file can send control sequences to a terminal.

use std::borrow::Cow;
use std::io::{IsTerminal, Write, stderr, stdout};

use anyhow::{Context, Result};
use fairyfuse::Progress;
use indicatif::{ProgressBar, ProgressStyle};

/// Shows every control character but a tab or a line feed as an escape, such as `\u001b`.
/// That is also how JSON spells it, so JSON keeps its meaning.
fn escaped(text: &str) -> Cow<'_, str> {
    let is_risky = |c: char| c.is_control() && c != '\n' && c != '\t';
    if !text.contains(is_risky) {
        return text.into();
    }
    text.chars().map(|c| if is_risky(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() }).collect()
}

fn write(text: &str) -> Result<()> {
    let mut out = stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).context("cannot write to standard output")
}

/// Writes a line of results.
pub fn line(text: impl std::fmt::Display) -> Result<()> {
    write(&escaped(&format!("{text}\n")))
}

/// Writes a model's text. A file or a pipe gets it exactly.
pub fn text(text: &str) -> Result<()> {
    if stdout().is_terminal() { write(&escaped(&text.replace("\r\n", "\n"))) } else { write(text) }
}

/// Writes a model's reasoning: dimmed on a terminal, and otherwise to standard error.
pub fn reasoning(text: &str) -> Result<()> {
    const DIM: &str = "\x1b[2m";
    const NORMAL: &str = "\x1b[22m";
    let text = text.replace("\r\n", "\n");
    if !stdout().is_terminal() {
        let _ = write!(stderr(), "{}", escaped(&text));
        return Ok(());
    }
    let is_plain = text.is_empty() || std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    if is_plain { write(&escaped(&text)) } else { write(&format!("{DIM}{}{NORMAL}", escaped(&text))) }
}

/// Writes a line to standard error, where a failure has nowhere to be reported.
pub fn notice(text: &str) {
    let _ = writeln!(stderr(), "{}", escaped(text));
}

/// Writes an error to standard error.
pub fn error(error: &anyhow::Error) {
    // The library's messages have their cause in them already.
    let message = if error.is::<fairyfuse::Error>() { error.to_string() } else { format!("{error:#}") };
    notice(&format!("error: {message}"));
}

/// Whether text waits in a pipe or a file on standard input. This neither waits for any, nor takes it.
#[cfg(unix)]
pub fn has_unread_input() -> bool {
    let input = std::io::stdin();
    !input.is_terminal() && rustix::io::ioctl_fionread(input).is_ok_and(|bytes| bytes > 0)
}

#[cfg(not(unix))]
pub fn has_unread_input() -> bool {
    false
}

/// A size such as `1.91 GB`.
pub fn size(bytes: u64) -> String {
    indicatif::DecimalBytes(bytes).to_string()
}

/// A progress bar, which is drawn only on a terminal and leaves no trace.
#[derive(Default)]
pub struct Meter(Option<ProgressBar>);

impl Meter {
    /// For one task of the library. The bar goes when the task drops it.
    pub fn reporter() -> impl FnMut(Progress<'_>) {
        let mut meter = Self::default();
        move |progress| meter.report(progress)
    }

    pub fn report(&mut self, progress: Progress<'_>) {
        match progress {
            Progress::Step { task, done, total, .. } => self.show(task, done, total),
            Progress::Notice(text) => {
                self.clear();
                notice(text);
            }
            _ => {}
        }
    }

    pub fn show(&mut self, task: &str, done: u64, total: u64) {
        if done >= total {
            return self.clear();
        }
        let bar = self.0.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}%  {eta} left");
            ProgressBar::new(total)
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
                .with_position(done)
        });
        if bar.message() != task {
            bar.set_message(escaped(task).into_owned());
            bar.set_length(total);
        }
        bar.set_position(done);
    }

    fn clear(&mut self) {
        if let Some(bar) = self.0.take() {
            bar.finish_and_clear();
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.clear();
    }
}
