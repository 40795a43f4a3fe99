//! A reply must be the same with good drafts, bad drafts and none.

use std::sync::LazyLock;

use proptest::prelude::*;

use crate::convert::{RandomModel, example_file};
use crate::error::Result;
use crate::generate::{GenerateOptions, Piece};
use crate::kernel::vector;
use crate::model::{Context, Draft, LoadOptions, Model, SequenceCore};

static MODELS: LazyLock<[Model; 2]> = LazyLock::new(|| {
    let with_delta_net = RandomModel::WITH_DELTA_NET.file_in(&std::env::temp_dir(), |_| ()).unwrap();
    let options = LoadOptions { draft: Draft::Off, ..LoadOptions::default() };
    [example_file(), with_delta_net].map(|path| Model::load(path, &options).unwrap())
});

/// The first `count` pieces, and how many of them were drafted.
fn reply(
    context: &mut Context<'_>,
    prompt: &[u32],
    options: &GenerateOptions,
    count: usize,
) -> Result<(Vec<Piece>, usize)> {
    let mut generation = context.generate(prompt, options)?;
    Ok((generation.by_ref().take(count).collect::<Result<_>>()?, generation.drafted()))
}

proptest! {
    #![proptest_config(crate::tests::seeded(48))]

    #[test]
    fn drafts_change_nothing(
        model in 0..2_usize,
        prompt in prop::collection::vec(3..200_u32, 1..40),
        // For each position, the length of its draft and the place of a wrong token, if that is within it.
        drafts in prop::collection::vec((0..18_usize, 0..20_usize), 90),
        temperature in prop_oneof![Just(0.0_f32), Just(1.0)],
        has_penalties: bool,
        stop_at in 0..60_usize,
        left_after in 1..60_usize,
    ) {
        let model = &MODELS[model];
        let mut options = GenerateOptions { max_tokens: 40, alternatives: 2, seed: Some(3), ..Default::default() };
        options.temperature = Some(temperature);
        if has_penalties {
            options.repeat_penalty = Some(1.3);
            options.frequency_penalty = 0.5;
        }
        let (whole, _) = reply(&mut model.context(), &prompt, &options, usize::MAX)?;
        options.stop.extend(whole.get(stop_at).map(|piece| piece.text.clone()).filter(|text| !text.is_empty()));
        let mut plain = model.context();
        let (wanted, _) = reply(&mut plain, &prompt, &options, left_after)?;

        let mut tokens = prompt.clone();
        tokens.extend(whole.iter().filter_map(|piece| Some(piece.token?.id)));
        let script = drafts.iter().enumerate().map(|(position, &(len, wrong))| {
            let right = tokens.iter().skip(position).take(len).enumerate();
            right.map(|(at, &token)| token ^ u32::from(at == wrong)).collect::<Vec<_>>()
        });
        let script: Vec<_> = script.collect();
        let second = prompt.len() + 1;
        let starts_well = wanted.len() > 2 && script[second].first().is_some_and(|&token| token == tokens[second]);
        let mut drafting = model.context();
        drafting.core.drafter.script = script;
        let (found, drafted) = reply(&mut drafting, &prompt, &options, left_after)?;
        prop_assert_eq!(found, wanted);
        prop_assert!(drafted > 0 || !starts_well);

        // Nothing of a draft shows in a context whose reply was left.
        prop_assert_eq!(drafting.tokens(), plain.tokens());
        prop_assert_eq!(drafting.logits(), plain.logits());
        prop_assert_eq!(drafting.feed(&[5, 6])?, plain.feed(&[5, 6])?);
        for context in [&mut drafting, &mut plain] {
            context.rewind(prompt.len() + left_after / 2);
        }
        prop_assert_eq!(drafting.feed(&[7])?, plain.feed(&[7])?);
    }
}

#[test]
fn a_model_that_drafts_for_itself_is_always_right() {
    let options = LoadOptions { draft: Draft::Model(example_file()), ..LoadOptions::default() };
    let model = Model::load(example_file(), &options).unwrap();
    let mut tokens = vec![1, 20, 30];
    let (pieces, _) = reply(&mut model.context(), &tokens, &GenerateOptions::default(), 12).unwrap();
    tokens.extend(pieces.iter().map(|piece| piece.token.unwrap().id));
    let mut guesser = model.context().core.drafter.guesser.unwrap();
    let mut guess = |tokens: &[u32]| {
        let mut sequence = SequenceCore::new(&model.core);
        sequence.extend(tokens);
        Some(vector::position_of_largest(model.core.cpu, guesser.logits(&model.core, &sequence)?) as u32)
    };
    for known in [3, 4, 9, 4, 5] {
        assert_eq!(guess(&tokens[..known]), Some(tokens[known]));
    }
    assert_eq!(guess(&vec![1; model.context_length() + 1]), None);
}
