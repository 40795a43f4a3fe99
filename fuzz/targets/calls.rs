//! A model's reply, read for reasoning and tool calls in every dialect.

#![cfg_attr(fuzzing, no_main)]

use fairyfuse::chat::Message;
use fairyfuse::unstable::parsers::read_reply;
use serde_json::value::RawValue;

fairyfuse_fuzz::target!(check);

/// Arguments are always a JSON object, and the way that the text is cut into tokens changes nothing.
fn check(bytes: &[u8]) {
    let Some((&step, text)) = bytes.split_first() else { return };
    let text = String::from_utf8_lossy(text);
    let characters: Vec<_> = text.chars().collect();
    let pieces: Vec<String> = characters.chunks(1 + usize::from(step % 8)).map(String::from_iter).collect();
    let pieces: Vec<_> = pieces.iter().map(String::as_str).collect();
    assert_eq!(checked(read_reply(&[&text])), checked(read_reply(&pieces)));
}

fn checked(mut messages: Vec<Message>) -> Vec<Message> {
    for call in messages.iter_mut().flat_map(|message| &mut message.tool_calls) {
        assert!(serde_json::from_str::<&RawValue>(&call.arguments).unwrap().get().starts_with('{'));
        // It is random.
        call.id.clear();
    }
    messages
}
