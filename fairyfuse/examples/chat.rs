//! Chats with a model, a line at a time, and lets it read the clock.
//!
//! ```sh
//! cargo run --release --example chat -- HuggingFaceTB/SmolLM2-1.7B-Instruct
//! ```

use std::io::{Write, stdin, stdout};
use std::time::UNIX_EPOCH;

use fairyfuse::chat::{ChatTemplate, Conversation, Message, Role, Tool};
use fairyfuse::{ConvertOptions, LoadOptions, Model};
use serde_json::json;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let source = std::env::args().nth(1).ok_or("usage: chat MODEL")?;
    let path = fairyfuse::prepare(source, &ConvertOptions::default(), |_| ())?;
    let model = Model::load(path, &LoadOptions::default())?;
    let template = ChatTemplate::of(&model)?.ok_or("the model has no chat template")?;

    let mut conversation = Conversation::new(model.context(), template);
    let clock = json!({"name": "get_time", "description": "Get the current Unix time"});
    conversation.options.tools.push(Tool::new(clock)?);

    for line in stdin().lines() {
        conversation.messages.push(Message::new(Role::User, line?));
        // A reply that calls the tool gets its result, and is followed by another.
        while conversation.messages.last().is_some_and(|last| last.role != Role::Assistant) {
            let mut results = Vec::new();
            for delta in conversation.reply()? {
                let delta = delta?;
                print!("{}", delta.text);
                stdout().flush()?;
                for call in delta.tool_calls {
                    eprintln!("[the model calls {}]", call.name);
                    results.push(Message::tool_result(call.id, UNIX_EPOCH.elapsed()?.as_secs().to_string()));
                }
            }
            conversation.messages.extend(results);
        }
        println!();
    }
    Ok(())
}
