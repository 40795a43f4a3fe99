//! End-to-end tests, through the public API and the binary.

mod support;

mod adapters;
mod agents;
mod anthropic;
mod api;
mod bad_input;
mod budget;
mod bytes;
mod cache;
mod cancelling;
mod chat;
mod commands;
mod conversion;
mod declarations;
mod disassembly;
mod drafting_heads;
mod drafts;
mod editors;
mod encoders;
mod engine;
mod families;
mod faults;
mod format;
mod gbnf;
mod gguf;
mod honoured;
mod hub;
mod hub_gguf;
mod installed;
mod kernels;
mod kv_cache;
mod limits;
mod low_bit;
mod older_cpus;
mod ordinary_input;
mod pipelines;
mod planes;
mod prompt_cache;
mod publishing;
mod pytorch;
mod quality;
mod quantised;
mod qwen;
mod reports;
mod resuming;
mod rewinding;
mod schemas;
mod serving;
mod several_models;
// The binary has no tests of its own, since building it a second time takes long.
#[cfg(unix)]
mod terminal;
mod tools;
