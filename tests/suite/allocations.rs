//! Decoding allocates nothing within a page of the KV cache.

use std::alloc::System;

use fairyfuse::LoadOptions;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[test]
fn decoding_allocates_no_buffer() {
    let mut options = LoadOptions::default();
    // Hiring a helper from the pool is an allocation, and when that happens is a matter of timing.
    options.threads = Some(1);
    let model = fairyfuse::Model::load(fairyfuse::unstable::example_file(), &options).unwrap();
    let mut context = model.context();
    context.feed(&[1; 30]).unwrap();
    context.rewind(1);

    let region = Region::new(ALLOCATOR);
    for token in 0..20 {
        context.feed(&[token]).unwrap();
    }
    assert_eq!((region.change().allocations, region.change().reallocations), (0, 0));
}
