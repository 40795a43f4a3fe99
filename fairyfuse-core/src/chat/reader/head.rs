//! The few words at the start of a call, which tell it from a mere mention of its marker.

use crate::chat::dialect::{CallForm, FUNCTION_CLOSE, FUNCTION_OPEN, GEMMA_LEAD, PARAMETER_OPEN};
use crate::chat::tool::is_name_character;
use crate::text::markers::{MISTRAL_ARGUMENTS, MISTRAL_ID};

/// Only a head is looked at for each of its characters, so it has a bound.
pub(super) const MOST_HEAD_BYTES: usize = 512;

/// What follows a head.
pub(super) enum Body<'t> {
    /// One call in JSON, or a list of them.
    Calls,
    /// The arguments of this tool, in JSON.
    Arguments(&'t str),
    /// The arguments of this tool, each in a tag.
    Tags(&'t str),
    /// The head is the start of calls whose arguments are literals.
    Literals,
}

#[derive(PartialEq)]
pub(super) enum Doubt {
    TooShort,
    NoCall,
}

/// Reads the head of `text`, and returns the rest too. A call that has no marker must start as only calls do.
pub(super) fn read(form: CallForm, is_marked: bool, text: &str) -> Result<(Body<'_>, &str), Doubt> {
    let mut cursor = Cursor(text.trim_start());
    let body = match form {
        CallForm::Bare => {
            cursor.0 = cursor.0.strip_prefix(';').unwrap_or(cursor.0);
            cursor.check(&[&["{"]])?;
            if !is_marked {
                cursor.check(&[
                    &["{", r#""name""#],
                    &["{", r#""type""#, ":", r#""function""#, ",", r#""name""#],
                ])?;
            }
            Body::Calls
        }
        CallForm::Python if cursor.check(&[&["{"], &["[", "{"]]).is_err() => {
            _ = cursor.take("[");
            cursor.name()?;
            cursor.take("(")?;
            Body::Literals
        }
        _ if cursor.0.starts_with(['{', '[']) => Body::Calls,
        CallForm::Gemma => {
            cursor.take(GEMMA_LEAD)?;
            cursor.name()?;
            cursor.take("{")?;
            Body::Literals
        }
        CallForm::List | CallForm::Python | CallForm::Harmony => {
            return Err(if cursor.0.is_empty() { Doubt::TooShort } else { Doubt::NoCall });
        }
        CallForm::TaggedJson | CallForm::TaggedXml => {
            cursor.take(FUNCTION_OPEN)?;
            let name = cursor.name()?;
            cursor.take(">")?;
            cursor.check(&[&[PARAMETER_OPEN], &[FUNCTION_CLOSE]])?;
            Body::Tags(name)
        }
        CallForm::MistralList | CallForm::MistralNamed => {
            let name = cursor.name()?;
            cursor.check(&[&[MISTRAL_ID], &[MISTRAL_ARGUMENTS]])?;
            if cursor.take(MISTRAL_ID).is_ok() {
                cursor.name()?;
            }
            cursor.take(MISTRAL_ARGUMENTS)?;
            cursor.check(&[&["{"], &["\""]])?;
            Body::Arguments(name)
        }
    };
    Ok((body, cursor.0.trim_start()))
}

/// The text that is still to be read. White space between its parts does not count.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'t>(pub &'t str);

impl<'t> Cursor<'t> {
    pub fn take(&mut self, literal: &str) -> Result<(), Doubt> {
        let text = self.0.trim_start();
        let doubt = if literal.starts_with(text) { Doubt::TooShort } else { Doubt::NoCall };
        self.0 = text.strip_prefix(literal).ok_or(doubt)?;
        Ok(())
    }

    /// Whether the parts of one of the `choices` come next.
    fn check(self, choices: &[&[&str]]) -> Result<(), Doubt> {
        let mut doubt = Doubt::NoCall;
        for parts in choices {
            let mut ahead = self;
            match parts.iter().try_for_each(|part| ahead.take(part)) {
                Ok(()) => return Ok(()),
                Err(Doubt::TooShort) => doubt = Doubt::TooShort,
                Err(Doubt::NoCall) => {}
            }
        }
        Err(doubt)
    }

    pub fn name(&mut self) -> Result<&'t str, Doubt> {
        self.word(is_name_character)
    }

    /// One or more characters that each `fits`.
    pub fn word(&mut self, fits: impl Fn(char) -> bool) -> Result<&'t str, Doubt> {
        let text = self.0.trim_start();
        let (word, rest) = text.split_at(text.find(|it| !fits(it)).ok_or(Doubt::TooShort)?);
        self.0 = rest;
        if word.is_empty() { Err(Doubt::NoCall) } else { Ok(word) }
    }
}
