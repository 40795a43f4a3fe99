//! What the blocks remember of one sequence: keys and values for attention, and states for the recurrent mixers.

mod drafting;
mod pages;
mod parts;
mod states;
#[cfg(test)]
mod tests;

use self::drafting::HiddenStates;
use self::pages::{Kind, PageList};
pub(super) use self::states::BlockState;
use self::states::{StateShape, States};
use crate::error::Result;
use crate::format::{BlockConfig, Config, MixerConfig};
use crate::kernel::attention::{Format, PAGE};

/// The most positions that a pass can add as *drafts*, which cost nothing to take back.
pub(crate) const MOST_DRAFTED: usize = 15;
/// The most positions that a pass adds to a sequence. More would not be faster, and their activations take memory.
pub(crate) const MOST_TOKENS: usize = 256;

/// Where a block's memory lies in a cache. The default is that of a cache [for it alone](Cache::for_block).
#[derive(Clone, Copy, Default)]
pub(crate) struct Slot {
    /// Of attention: its list of pages.
    list: usize,
    /// Its place among the blocks of that list, or among those that have a state.
    pub(super) place: usize,
}

/// A clone shares its memory until either side writes to it.
#[derive(Clone)]
pub(crate) struct Cache {
    len: usize,
    format: Format,
    /// One for any drafting head, and then one for each kind of attention.
    lists: Vec<PageList>,
    states: Option<States>,
    hidden: HiddenStates,
    /// The marks of the lists: where the last prompt ended, and where it was last wanted back in vain.
    prompt_end: usize,
    fork: usize,
    /// With LongRoPE, the most positions of a short sequence.
    short_context: Option<usize>,
    is_long: bool,
}

impl Cache {
    pub fn new(config: &Config, format: Format) -> Self {
        Self::arrange(config, &config.blocks, config.drafting_head, format).0
    }

    /// The slot of each block. That of a drafting head is the default one.
    pub fn slots(config: &Config) -> Vec<Slot> {
        Self::arrange(config, &config.blocks, config.drafting_head, Format::F16).1
    }

    /// For one block, which has its own keys and values if it has attention.
    pub fn for_block(config: &Config, index: usize) -> Self {
        Self::arrange(config, &config.blocks[index..=index], false, Format::F16).0
    }

    /// For an encoder, whose blocks take turns in it. Each has the default slot.
    pub fn for_turns(config: &Config, format: Format) -> Self {
        Self::arrange(config, &config.blocks[..1], false, format).0
    }

    fn arrange(config: &Config, blocks: &[BlockConfig], has_head: bool, format: Format) -> (Self, Vec<Slot>) {
        // States can go back only to where a pass started.
        let margin = if blocks.iter().all(|block| block.attention().is_some()) { PAGE } else { MOST_TOKENS };
        let (mut lists, mut shapes, mut slots) = (Vec::<PageList>::new(), Vec::new(), Vec::new());
        let of_head =
            has_head.then(|| config.block_config(config.blocks.len())).and_then(BlockConfig::attention);
        lists.extend(of_head.map(|attention| PageList::new(Kind::of(attention, format), margin)));
        lists.iter_mut().for_each(|list| list.blocks = 1);
        let first_list = lists.len();
        for block in blocks {
            let mut add_state = |shape: StateShape| {
                shapes.push(shape);
                Slot { list: 0, place: shapes.len() - 1 }
            };
            slots.push(match (&block.mixer, block.lender()) {
                (_, Some(lender)) => slots[lender],
                (MixerConfig::DeltaNet(sizes), _) => add_state(StateShape::of_delta_net(sizes)),
                (MixerConfig::Convolution(sizes), _) => {
                    add_state(StateShape::of_convolution(sizes, config.hidden))
                }
                (MixerConfig::Attention(attention), _) => {
                    let kind = Kind::of(attention, format);
                    let list =
                        (first_list..lists.len()).find(|&at| lists[at].kind == kind).unwrap_or(lists.len());
                    lists.extend((list == lists.len()).then(|| PageList::new(kind, margin)));
                    lists[list].blocks += 1;
                    Slot { list, place: lists[list].blocks - 1 }
                }
            });
        }
        let states = (!shapes.is_empty()).then(|| States::new(shapes));
        let (short_context, hidden) = (config.short_context(), HiddenStates::default());
        (
            Self {
                len: 0,
                format,
                lists,
                states,
                hidden,
                prompt_end: 0,
                fork: 0,
                short_context,
                is_long: false,
            },
            slots,
        )
    }

    /// Positions held.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// The most memory that `positions` take.
    pub fn bytes_for(&self, positions: usize) -> usize {
        let pages: usize = self.lists.iter().map(|list| list.bytes_for(positions)).sum();
        pages + self.states.as_ref().map_or(0, |states| states.bytes_for(positions))
    }

    /// The part of that which it can share with other sequences: whole pages of the blocks that keep all.
    pub fn shareable_bytes(&self, positions: usize) -> usize {
        self.lists
            .iter()
            .filter(|list| list.is_lasting())
            .map(|list| positions / PAGE * list.page_bytes())
            .sum()
    }

    /// For how many positions it has such pages in the same memory as `other`.
    pub fn shared_with(&self, other: &Self) -> usize {
        let lists = self.lists.iter().zip(&other.lists).find(|(list, _)| list.is_lasting());
        lists.map_or(0, |(ours, theirs)| (ours.shared_pages(theirs) * PAGE).min(self.len).min(other.len))
    }

    /// Its pages and states.
    #[cfg(test)]
    pub fn held(&self) -> impl Iterator<Item = &[u8]> {
        self.lists.iter().flat_map(PageList::held).chain(self.states.iter().flat_map(States::held))
    }

    /// Whether another sequence can take it up only where a pass has ended.
    pub fn has_states(&self) -> bool {
        self.states.is_some()
    }

    /// Whether its keys are those of a long sequence, to LongRoPE.
    pub fn is_long(&self) -> bool {
        self.is_long
    }

    /// Readies it for a sequence of `len` tokens. Under LongRoPE, all that a short one has computed is wrong for a long
    /// one, and the other way round. It is then emptied, and says so.
    pub fn aim_at(&mut self, len: usize) -> bool {
        let is_long = self.short_context.is_some_and(|most| len > most);
        let has_changed = std::mem::replace(&mut self.is_long, is_long) != is_long;
        if has_changed {
            self.truncate(0);
        }
        has_changed
    }

    /// How many drafts may follow `len` tokens without making the sequence a long one.
    pub fn room_for_drafts(&self, len: usize) -> usize {
        self.short_context.and_then(|most| most.checked_sub(len)).unwrap_or(usize::MAX)
    }

    /// Adds `count` positions, of which the last few may be `drafted`. Every block must then write them.
    /// After an error it must be truncated.
    pub fn grow(&mut self, count: usize, drafted: usize) -> Result<()> {
        assert!(drafted < count && drafted <= MOST_DRAFTED);
        let new = self.len..self.len + count;
        if count - drafted > 1 {
            self.prompt_end = new.end;
        }
        self.lists.iter_mut().try_for_each(|list| list.grow(new.clone(), [self.prompt_end, self.fork]))?;
        self.len = new.end;
        self.states.as_mut().map_or(Ok(()), |states| states.grow(count, drafted))
    }

    /// The positions that would be left if it were truncated to `len`. With states or windows, they may be fewer.
    pub fn resumable(&self, len: usize) -> usize {
        let mut len = len.min(self.len);
        loop {
            let with_pages = self.lists.iter().fold(len, |len, list| list.resumable(len));
            let with_all = self.states.as_ref().map_or(with_pages, |states| states.resumable(with_pages));
            if std::mem::replace(&mut len, with_all) == with_all {
                return len;
            }
        }
    }

    /// Keeps at most `len` positions. The caller must compute again what [`resumable`](Self::resumable) lacks.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.resumable(len);
        self.prompt_end = self.prompt_end.min(self.len);
        self.lists.iter_mut().for_each(|list| list.truncate(self.len));
        self.hidden.truncate(self.len);
        if let Some(states) = &mut self.states {
            states.truncate(self.len);
        }
    }

    /// Notes that sequences part after `len` positions. If it has yet to compute those, it keeps the window before them.
    pub fn expect_fork(&mut self, len: usize) {
        if len > self.len {
            self.fork = len;
        }
    }

    pub(super) fn pages(&self, slot: Slot) -> &PageList {
        &self.lists[slot.list]
    }

    pub(super) fn pages_mut(&mut self, slot: Slot) -> &mut PageList {
        &mut self.lists[slot.list]
    }

    pub(super) fn state_mut(&mut self, slot: Slot) -> BlockState<'_> {
        self.states.as_mut().expect("a cache is made for the blocks that use it").block_mut(slot.place)
    }
}
