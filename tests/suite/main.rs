//! End-to-end tests, through the public API and the binary.

mod support;

mod api;
mod bad_input;
mod chat;
mod commands;
mod conversion;
mod declarations;
mod disassembly;
mod engine;
mod gguf;
mod hub;
mod kernels;
mod older_cpus;
mod pytorch;
mod quality;
mod serving;
