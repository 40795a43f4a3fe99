//! A batch must give what a context gives alone, whatever else is in it, and do no work twice.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::LazyLock;

use proptest::prelude::*;

use super::plan::{CHUNK, LONG_PROMPT, REPLY_STEPS, SHARED_CHUNK};
use super::*;
use crate::convert::{RandomModel, example_file};
use crate::generate::{GenerateOptions, Piece};
use crate::model::{Draft, LoadOptions, Prefill};

static MODEL: LazyLock<Model> = LazyLock::new(|| load(&example_file()));
static WITH_DELTA_NET: LazyLock<Model> =
    LazyLock::new(|| load(&RandomModel::WITH_DELTA_NET.file_in(&std::env::temp_dir(), |_| ()).unwrap()));

fn load(path: &std::path::Path) -> Model {
    Model::load(path, &LoadOptions { prefill: Prefill::Exact, draft: Draft::Off, ..LoadOptions::default() })
        .unwrap()
}

/// The events that a client may leave unread.
const UNREAD: usize = 100;

/// The test holds one end and the batch the other.
type Client = Rc<RefCell<Vec<Event>>>;

impl Listener for Client {
    fn tell(&mut self, event: Event) {
        self.borrow_mut().push(event);
    }

    fn has_left(&self) -> bool {
        Rc::strong_count(self) == 1
    }

    fn is_behind(&self) -> bool {
        self.borrow().len() >= UNREAD
    }
}

fn options(max_tokens: usize) -> GenerateOptions {
    GenerateOptions { max_tokens, temperature: Some(1.0), seed: Some(1), ..GenerateOptions::default() }
}

fn batch(sequences: usize, positions: usize) -> Batch<'static, Client> {
    let cache_bytes = MODEL.core.cache().bytes_for(positions);
    Batch::new(&MODEL, Capacity { sequences, cache_bytes })
}

fn model_of(batch: &Batch<'_, Client>) -> &'static Model {
    [&*MODEL, &*WITH_DELTA_NET].into_iter().find(|model| model.core.id == batch.model.id).unwrap()
}

fn add(batch: &mut Batch<'_, Client>, prompt: &[u32], max_tokens: usize, scored: bool) -> Client {
    let client = Client::default();
    let sequence = Sequence::new(model_of(batch), prompt, &options(max_tokens), client.clone()).unwrap();
    batch.add(if scored { sequence.scored() } else { sequence });
    client
}

/// The tokens of each step, until nothing is left.
fn drain(batch: &mut Batch<'_, Client>) -> Vec<usize> {
    std::iter::from_fn(|| (!batch.is_empty()).then(|| batch.step())).collect()
}

/// The memory that is there, by its addresses.
fn held_bytes(batch: &Batch<'_, Client>) -> usize {
    let prefixes = batch.active.iter().chain(&batch.waiting).map(|it| &it.prefix).chain(&batch.kept);
    let memory =
        prefixes.flat_map(|prefix| prefix.core.cache.held()).map(|bytes| (bytes.as_ptr(), bytes.len()));
    memory.collect::<HashMap<_, _>>().values().sum()
}

proptest! {
    #![proptest_config(crate::tests::seeded(64))]

    #[test]
    fn any_mix_gives_each_its_own_reply_and_scores(
        requests in prop::collection::vec((1..90usize, 0..3u32, 0..20usize, 0..40usize, any::<bool>(), 0..6usize), 1..8),
        sequences in 1..6usize,
        positions in 160..400usize,
        has_delta_net: bool,
    ) {
        let model: &Model = if has_delta_net { &WITH_DELTA_NET } else { &MODEL };
        // States take most of such a model's memory, however short a sequence is.
        let states = if has_delta_net { positions / 100 } else { 1 };
        let cache_bytes = states * model.core.cache().bytes_for(positions);
        let mut batch = Batch::new(model, Capacity { sequences, cache_bytes });
        let mut clients = Vec::new();
        for (shared, branch, own, max_tokens, scored, pause) in requests {
            let prompt: Vec<_> = (1..=shared as u32).chain((0..own as u32).map(|at| 100 + branch * at)).collect();
            clients.push((add(&mut batch, &prompt, max_tokens, scored), prompt, max_tokens, scored));
            for _ in 0..pause {
                batch.step();
                prop_assert!(held_bytes(&batch) <= cache_bytes && batch.active() <= sequences);
            }
        }
        drain(&mut batch);
        for (client, prompt, max_tokens, scored) in clients {
            let mut events = client.take().into_iter();
            let Some(Event::Started { scores, .. }) = events.next() else { panic!("no start") };
            let logprobs: Vec<_> = scores.iter().map(|scored| scored.token.logprob).collect();
            prop_assert_eq!(logprobs, if scored { model.context().score(&prompt)? } else { Vec::new() });
            let pieces: Vec<_> = events.map(|event| if let Event::Piece(piece) = event { piece } else { panic!("{event:?}") }).collect();
            let alone: Vec<Piece> = model.context().generate(&prompt, &options(max_tokens))?.collect::<crate::error::Result<_>>()?;
            prop_assert_eq!(pieces, alone);
        }
    }
}

#[test]
fn up_to_three_replies_take_the_drafts_that_are_right() {
    for (model, replies) in
        [&*MODEL, &*WITH_DELTA_NET].into_iter().flat_map(|model| [1, 3, 4].map(|it| (model, it)))
    {
        let prompt = [1, 2, 3];
        let pieces = |prompt: &[u32], count: usize| -> Vec<Piece> {
            model.context().generate(prompt, &options(count)).unwrap().map(Result::unwrap).collect()
        };
        let told = |client: Client| -> Vec<Piece> {
            let piece = |event| if let Event::Piece(piece) = event { Some(piece) } else { None };
            client.take().into_iter().filter_map(piece).collect()
        };
        let wanted = pieces(&prompt, 12);
        let tokens: Vec<_> = prompt.into_iter().chain(wanted.iter().map(|it| it.token.unwrap().id)).collect();
        // Two tokens of each draft are right.
        let draft = |at: usize| tokens[at..].iter().take(2).chain(&[0, 0]).copied().collect();
        let mut batch = Batch::new(model, Capacity { sequences: 4, cache_bytes: 1 << 30 });
        batch
            .drafters
            .iter_mut()
            .for_each(|drafter| drafter.script = (0..=tokens.len()).map(draft).collect());
        let clients: Vec<_> = (0..replies).map(|_| add(&mut batch, &prompt, 12, false)).collect();
        let steps = drain(&mut batch);
        match replies {
            1 => assert_eq!(steps, [3, 5, 5, 5, 2]),
            3 => assert!(steps.contains(&15) && steps.len() < 8, "{steps:?}"),
            _ => assert!(steps.iter().all(|&tokens| tokens <= 5), "{steps:?}"),
        }
        assert!(clients.into_iter().all(|client| told(client) == wanted));

        // What is kept of them is sound.
        let later = add(&mut batch, &tokens, 1, false);
        assert_eq!(drain(&mut batch), [1]);
        assert_eq!(told(later), pieces(&tokens, 1));
    }
}

#[test]
fn a_long_prompt_holds_up_neither_a_reply_nor_a_short_prompt() {
    let mut batch = batch(4, 1000);
    let reply = add(&mut batch, &[1], 50, false);
    batch.step();
    let long = add(&mut batch, &[2; 200], 1, false);
    let short = add(&mut batch, &[3; 10], 1, false);
    assert_eq!([batch.step(), batch.step()], [1 + SHARED_CHUNK; 2]);
    assert_eq!([&reply, &long, &short].map(|client| client.borrow().len()), [1 + 3, 0, 1 + 1]);
}

#[test]
fn a_prefix_is_computed_once() {
    let prompt: Vec<_> = (1..=100).collect();
    for scored in [false, true] {
        let mut batch = batch(4, 1000);
        let _together = [(); 3].map(|()| add(&mut batch, &prompt, 1, scored));
        assert_eq!(drain(&mut batch).iter().sum::<usize>(), 100 + 1 + 1);
        let later = add(&mut batch, &[&prompt[..80], &[7; 5]].concat(), 1, scored);
        assert_eq!(drain(&mut batch), [5 + usize::from(scored)]);
        assert!(
            matches!(later.borrow()[0], Event::Started { reused, .. } if reused == 80 - usize::from(scored))
        );
    }
}

#[test]
fn sixteen_clients_with_one_prefix_run_together_in_the_memory_of_one_and_a_page_each() {
    let mut batch = batch(16, 192 + 16 * 32);
    let prompt = |client: u32| (1..=192).chain([200 + client; 5]).collect::<Vec<_>>();
    let clients: Vec<_> = (0..16).map(|client| add(&mut batch, &prompt(client), 9, false)).collect();
    let mut computed = batch.step();
    assert_eq!(batch.active(), 16);
    while !batch.is_empty() {
        computed += batch.step();
        assert!(batch.waiting() == 0 && held_bytes(&batch) <= batch.cache_bytes());
    }
    assert_eq!(computed, 192 + 16 * (5 + 8));
    assert!(clients.iter().all(|client| client.borrow().len() == 1 + 9));
}

#[test]
fn a_state_is_handed_on_just_where_prompts_part() {
    let mut batch = Batch::new(&WITH_DELTA_NET, Capacity { sequences: 4, cache_bytes: 1 << 30 });
    let prompt = |client: u32| (1..=100).chain([200 + client; 5]).collect::<Vec<_>>();
    let _clients = [0, 1, 2].map(|client| add(&mut batch, &prompt(client), 1, false));
    assert_eq!(drain(&mut batch), [CHUNK, 100 - CHUNK, 3 * 5]);
}

#[test]
fn replies_get_steps_of_their_own_beside_a_long_prompt() {
    let mut batch = Batch::new(&WITH_DELTA_NET, Capacity { sequences: 4, cache_bytes: 1 << 30 });
    let _reply = add(&mut batch, &[1], 50, false);
    let _long = add(&mut batch, &[2; LONG_PROMPT + 3 * SHARED_CHUNK], 1, false);
    let round = [&[1 + SHARED_CHUNK][..], &[1; REPLY_STEPS]].concat();
    assert_eq!(drain(&mut batch)[..2 * round.len()], round.repeat(2));
}

#[test]
fn a_prompt_whose_client_leaves_stops_and_is_kept_for_the_retry() {
    let mut batch = batch(2, 1000);
    let client = add(&mut batch, &[1; 200], 1, false);
    assert_eq!([batch.step(), batch.step()], [CHUNK; 2]);
    drop(client);
    assert_eq!(drain(&mut batch), [0]);
    let _retry = add(&mut batch, &[1; 200], 1, false);
    assert_eq!(drain(&mut batch).iter().sum::<usize>(), 200 - 2 * CHUNK);
}

#[test]
fn an_ended_sequence_is_kept_unless_another_has_all_of_it() {
    let mut batch = batch(4, 1000);
    // The tokens that a prompt has to run, and the sequences that are kept after it.
    let mut run = |prompt: &[u32], scored: bool| {
        let _client = add(&mut batch, prompt, 1, scored);
        (drain(&mut batch).iter().sum::<usize>(), batch.kept.len())
    };
    assert_eq!([run(&[1; 10], false), run(&[2; 20], false)], [(10, 1), (20, 2)]);
    assert_eq!([run(&[1; 15], false), run(&[1; 12], false), run(&[2; 20], false)], [(5, 2), (1, 2), (1, 2)]);
    // Scores are worth keeping beside a longer sequence that has none.
    assert_eq!([run(&[1; 10], true), run(&[1; 10], true), run(&[1; 16], false)], [(10, 3), (1, 3), (1, 3)]);
}

#[test]
fn a_reply_that_goes_back_to_the_queue_frees_its_memory() {
    let mut batch = batch(2, 64);
    let _clients = [1, 2].map(|id| add(&mut batch, &[id; 30], 9, false));
    (0..5).for_each(|_| _ = batch.step());
    assert_eq!(batch.waiting.iter().map(|it| it.prefix.computed()).collect::<Vec<_>>(), [0]);
}

#[test]
fn a_scored_prompt_does_not_wait_for_one_that_will_have_no_scores() {
    let mut batch = batch(2, 1000);
    let _clients = [false, true].map(|scored| add(&mut batch, &[1; 100], 1, scored));
    batch.step();
    assert_eq!(batch.active[1].prefix.computed(), CHUNK / 2);
}

#[test]
fn tokens_that_a_prompt_ran_itself_do_not_count_as_reused() {
    let [mut batch, mut other] = [batch(1, 1000), batch(1, 1000)];
    let [client, _other] = [add(&mut batch, &[1; 200], 1, false), add(&mut other, &[1; 150], 1, false)];
    drain(&mut other);
    assert_eq!(batch.step(), CHUNK);
    batch.kept = other.kept;
    assert_eq!(drain(&mut batch), [50]);
    assert!(matches!(client.borrow()[0], Event::Started { reused, .. } if reused == 150 - CHUNK));
}

#[test]
fn a_prompt_takes_up_the_nearest_snapshot_of_another() {
    let mut batch = Batch::new(&WITH_DELTA_NET, Capacity { sequences: 4, cache_bytes: 1 << 30 });
    let prompt: Vec<_> = (1..=100).collect();
    let _first = add(&mut batch, &prompt, 1, false);
    assert_eq!(drain(&mut batch), [CHUNK, 100 - CHUNK]);
    let _parts_early = add(&mut batch, &[&prompt[..80], &[7; 5]].concat(), 1, false);
    assert_eq!(drain(&mut batch), [85 - CHUNK]);
    let _goes_on = add(&mut batch, &[&prompt[..], &[7; 5]].concat(), 1, false);
    assert_eq!(drain(&mut batch), [5]);
}

#[test]
fn a_client_that_leaves_costs_nothing_in_the_next_step() {
    let mut batch = batch(2, 1000);
    let [stays, active, waiting] = [1, 2, 3].map(|id| add(&mut batch, &[id], 5, false));
    assert_eq!(batch.step(), 2);
    drop((active, waiting));
    assert_eq!(drain(&mut batch), [1; 4]);
    assert_eq!(stays.borrow().len(), 1 + 5);
}

#[test]
fn a_reply_waits_for_a_client_that_is_behind() {
    let mut batch = batch(2, 1000);
    let client = add(&mut batch, &[1], UNREAD + 9, false);
    assert_eq!((0..2 * UNREAD).map(|_| batch.step()).sum::<usize>(), UNREAD - 1);
    assert_eq!(client.take().len(), UNREAD);
    assert_eq!(drain(&mut batch), [1; 10]);
}

#[test]
fn a_sequence_keeps_within_the_memory_or_fails() {
    let mut batch = batch(2, 32);
    let cut_short = add(&mut batch, &[1; 30], 50, false);
    let too_long = add(&mut batch, &[1; 32], 1, false);
    let foreign = Client::default();
    batch.add(Sequence::new(&WITH_DELTA_NET, &[1], &options(1), foreign.clone()).unwrap());
    assert_eq!(drain(&mut batch), [30, 1]);
    assert_eq!(cut_short.borrow().len(), 1 + 2);
    for (client, words) in [(too_long, "no room"), (foreign, "another model")] {
        assert!(matches!(&client.borrow()[..], [Event::Failed(error)] if error.to_string().contains(words)));
    }
}

#[test]
fn a_costly_grammar_waits_for_its_share_unless_it_is_alone() {
    let mut batch = batch(2, 1000);
    let [costly, cheap] = [(1, 9), (2, 4)].map(|(id, max_tokens)| add(&mut batch, &[id], max_tokens, false));
    assert_eq!(batch.step(), 2);
    batch.active[0].grammar_time = Duration::from_secs(1000);
    batch.grammar_debt = Duration::from_secs(1000);
    assert_eq!([(); 3].map(|()| batch.step()), [1; 3]);
    assert_eq!([&costly, &cheap].map(|client| client.borrow().len()), [1 + 1, 1 + 4]);
    assert_eq!(drain(&mut batch), [1; 8]);
}
