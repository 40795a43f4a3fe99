//! Conversions and batches stop when they are told to.

use fairyfuse::batch::{Batch, Capacity};
use fairyfuse::{Cancel, ConvertOptions, Error, GenerateOptions, LoadOptions, Progress};

use crate::support::{Sandbox, TINY, fixture, load, options};

#[test]
fn a_conversion_stops_in_any_of_its_tasks_and_leaves_nothing() {
    for wanted in ["writing calibration text", "surveying", "converting"] {
        let (sandbox, cancel, mut later_steps) = (Sandbox::new(), Cancel::default(), 0);
        let settings = options::<ConvertOptions>(|it| {
            (it.cancel, it.self_calibrate) = (Some(cancel.clone()), wanted.starts_with("writing"));
        });
        let outcome =
            fairyfuse::convert(fixture("llama3"), sandbox.path("out.fairy"), &settings, |progress| {
                later_steps += usize::from(cancel.is_cancelled());
                if matches!(progress, Progress::Step { task, .. } if task == wanted) {
                    cancel.cancel();
                }
            });
        assert!(matches!(outcome, Err(Error::Cancelled)) && later_steps == 0, "{wanted}: {outcome:?}");
        assert_eq!(sandbox.list(""), [""; 0]);
    }
}

#[test]
fn an_owned_batch_outlives_its_model_and_can_be_cancelled() {
    let model = std::sync::Arc::new(load(TINY, &LoadOptions::default()));
    let batch = Batch::owned(&model, Capacity::default());
    drop(model);
    let cancel = batch.cancel_handle();
    let request =
        |max_tokens| Ok((vec![1, 405], options::<GenerateOptions>(|it| it.max_tokens = max_tokens), ()));
    let mut replies = batch.in_order([request(2), request(100)]);
    assert_eq!(replies.next().unwrap().unwrap().0.len(), 2);
    cancel.cancel();
    assert!(matches!(replies.next(), Some(Err(Error::Cancelled))) && replies.next().is_none());
}
