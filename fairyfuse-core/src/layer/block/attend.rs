//! Divides attention among the threads: one loop over every sequence, KV head and span of positions.
//!
//! A query's softmax starts anew in each span, and the spans' results are merged in their order. Spans have a fixed
//! length, so the outcome is the same whether one thread takes all of a query's spans or each goes to another.

use std::cell::RefCell;
use std::ops::Range;

use super::Segment;
use super::attention::Projected;
use crate::kernel::attention::{Format, PAGE, Page, Queries, STEP_PAGES, Step, partial};
use crate::layer::Arithmetic;
use crate::os::{Aligned, Grain, SharedRows, Team};

/// Queries that go through a KV head's pages together, so that each page is read once for all of them.
const QUERIES: usize = 24;
/// Pages in a span. A reply has few queries, and only short spans give many threads enough tasks.
const REPLY_SPAN: usize = STEP_PAGES;
const PROMPT_SPAN: usize = 8 * STEP_PAGES;

thread_local! {
    /// A bundle's queries, their results so far, and those for one span.
    static ROOM: RefCell<(Queries, Aligned<f32>, Aligned<f32>)> = RefCell::default();
}

/// Some queries of one sequence that share a KV head.
pub(super) struct Bundle {
    segment: usize,
    /// The segment's first token: its row in the pass, and its position in the sequence.
    first_row: usize,
    first_position: usize,
    kv_head: usize,
    /// They count through the heads that share it, and then through the segment's tokens.
    queries: Range<usize>,
    pages: Range<usize>,
    /// The spans of all bundles before it.
    spans_before: usize,
}

pub(super) struct Attend<'a> {
    projected: Projected<'a>,
    segments: &'a [Segment<'a>],
    span_pages: usize,
    step_pages: usize,
    /// The heads that share a KV head.
    sharing: usize,
    /// The length of a partial result.
    partial: usize,
    out: SharedRows<'a>,
}

impl<'a> Attend<'a> {
    /// The caches of `segments` must hold the new keys and values.
    pub fn new(
        projected: Projected<'a>,
        segments: &'a [Segment<'a>],
        arithmetic: Arithmetic,
        out: SharedRows<'a>,
    ) -> Self {
        let heads = &projected.heads.sizes;
        let (span_pages, step_pages) = match arithmetic {
            // The order of these sums is fixed, since the tokens of a seed depend on it.
            Arithmetic::Exact if projected.way.format == Format::F16 => (usize::MAX, 1),
            Arithmetic::Exact | Arithmetic::Int8 => (PROMPT_SPAN, STEP_PAGES),
            Arithmetic::Bytes => (REPLY_SPAN, STEP_PAGES),
        };
        let (sharing, partial) = (heads.heads / heads.kv_heads, partial::len(heads.head_dim));
        Self { projected, segments, span_pages, step_pages, sharing, partial, out }
    }

    pub fn run(&self, team: &Team, bundles: &mut Vec<Bundle>, partials: &mut Aligned<f32>) {
        let spans = self.plan(bundles);
        let most_queries = bundles.iter().map(|bundle| bundle.queries.len()).max().unwrap_or(0);
        let pages = bundles.iter().map(|bundle| bundle.pages.len()).sum::<usize>();
        let cost = pages * PAGE * self.projected.heads.sizes.head_dim * (most_queries + 2) / 4;
        if spans > bundles.len() && team.parts_for(bundles.len(), 2) > 1 {
            // Room for twice as many, so that a growing sequence seldom allocates.
            let size = most_queries * self.partial;
            let partials = &mut partials.resize(spans.next_power_of_two() * size)[..spans * size];
            return self.by_spans(team, bundles, partials, size, Grain::for_cost(cost / spans));
        }
        team.for_ranges(bundles.len(), Grain::for_cost(cost / bundles.len()), |taken| {
            ROOM.with_borrow_mut(|(queries, merged, partials)| {
                for bundle in &bundles[taken] {
                    self.position(bundle, queries);
                    let merged = merged.resize(bundle.queries.len() * self.partial);
                    self.attend(bundle, self.spans(bundle).start, queries, merged);
                    for span in self.spans(bundle).skip(1) {
                        self.attend(bundle, span, queries, partials.resize(merged.len()));
                        self.merge(merged, partials);
                    }
                    self.finish(bundle, 0, merged);
                }
            });
        });
    }

    /// One loop over the spans, each with `size` of the `partials`, and one over the queries that merges them.
    fn by_spans(&self, team: &Team, bundles: &[Bundle], partials: &mut [f32], size: usize, grain: Grain) {
        let spans = partials.len() / size;
        team.for_chunks(partials, size, grain, |task, partials| {
            let bundle = &bundles[bundles.partition_point(|bundle| bundle.spans_before <= task) - 1];
            ROOM.with_borrow_mut(|(queries, ..)| {
                self.position(bundle, queries);
                self.attend(bundle, self.spans(bundle).start + task - bundle.spans_before, queries, partials);
            });
        });
        let most_queries = size / self.partial;
        let grain = Grain::for_cost(2 * self.partial * spans / bundles.len());
        team.for_ranges(bundles.len() * most_queries, grain, |taken| {
            ROOM.with_borrow_mut(|(_, merged, _)| {
                let queries = taken.map(|at| (&bundles[at / most_queries], at % most_queries));
                for (bundle, query) in queries.filter(|(bundle, query)| *query < bundle.queries.len()) {
                    merged.resize(self.partial).fill(0.0);
                    for span in partials.chunks(size).skip(bundle.spans_before).take(self.spans(bundle).len())
                    {
                        self.merge(merged, &span[query * self.partial..]);
                    }
                    self.finish(bundle, query, merged);
                }
            });
        });
    }

    /// Lists the bundles, and returns how many spans they have.
    fn plan(&self, bundles: &mut Vec<Bundle>) -> usize {
        bundles.clear();
        let (mut first_row, mut spans_before) = (0, 0);
        for (segment, Segment { cache, tokens, .. }) in self.segments.iter().enumerate() {
            let first_position = cache.len() - tokens.len();
            let count = tokens.len() * self.sharing;
            for kv_head in 0..self.projected.heads.sizes.kv_heads {
                for queries in (0..count).step_by(QUERIES).map(|first| first..count.min(first + QUERIES)) {
                    let [first, last] = [queries.start, queries.end - 1]
                        .map(|query| self.visible(segment, first_position + query / self.sharing));
                    let pages = first.start / PAGE..last.end.div_ceil(PAGE);
                    let bundle =
                        Bundle { segment, first_row, first_position, kv_head, queries, pages, spans_before };
                    spans_before += self.spans(&bundle).len();
                    bundles.push(bundle);
                }
            }
            first_row += tokens.len();
        }
        spans_before
    }

    fn visible(&self, segment: usize, position: usize) -> Range<usize> {
        let sizes = &self.projected.heads.sizes;
        let window = sizes.window.unwrap_or(usize::MAX);
        let ahead = if sizes.both_ways { window } else { 1 };
        (position + 1).saturating_sub(window)
            ..position.saturating_add(ahead).min(self.segments[segment].cache.len())
    }

    fn spans(&self, bundle: &Bundle) -> Range<usize> {
        bundle.pages.start / self.span_pages..bundle.pages.end.div_ceil(self.span_pages)
    }

    /// The row and the head of each query.
    fn places(&self, bundle: &Bundle) -> impl Iterator<Item = (usize, usize)> {
        let (sharing, &Bundle { first_row, kv_head, .. }) = (self.sharing, bundle);
        bundle
            .queries
            .clone()
            .map(move |query| (first_row + query / sharing, kv_head * sharing + query % sharing))
    }

    fn position(&self, bundle: &Bundle, queries: &mut Queries) {
        let Projected { way, heads, .. } = self.projected;
        queries.reset(heads.sizes.head_dim, QUERIES);
        for (row, head) in self.places(bundle) {
            let position = bundle.first_position + row - bundle.first_row;
            let fill = |out: &mut [f32]| self.projected.query(row, head, out);
            way.add_query(queries, heads.scale(position), self.visible(bundle.segment, position), fill);
        }
    }

    /// Sets `partials` to what the bundle's `queries` find in one span. Steps start at fixed pages, as spans do.
    fn attend(&self, bundle: &Bundle, span: usize, queries: &Queries, partials: &mut [f32]) {
        partials.chunks_mut(self.partial).for_each(partial::clear);
        let start = span * self.span_pages;
        let (mut first, end) = (bundle.pages.start.max(start), bundle.pages.end.min(start + self.span_pages));
        while first < end {
            let indices = first..end.min((first + 1).next_multiple_of(self.step_pages));
            let mut pages = [Page::default(); STEP_PAGES];
            pages.iter_mut().zip(indices.clone()).for_each(|(page, index)| *page = self.page(bundle, index));
            self.projected.way.attend(
                queries,
                &Step { first: first * PAGE, pages: &pages[..indices.len()] },
                partials,
            );
            first = indices.end;
        }
    }

    /// A step ahead of a head's last pages lie the first of the next head.
    fn page(&self, bundle: &Bundle, index: usize) -> Page<'_> {
        let heads = self.projected.heads;
        let cache = self.segments[bundle.segment].cache.pages(heads.slot);
        let lines = |index: usize, head: usize| cache.head(index, heads.slot.place, head);
        let ahead = match index + self.step_pages {
            ahead if ahead < bundle.pages.end => lines(ahead, bundle.kv_head),
            _ => {
                let first = bundle.pages.start + (bundle.pages.end - 1 - index);
                lines(first, (bundle.kv_head + 1) % heads.sizes.kv_heads)
            }
        };
        Page { lines: lines(index, bundle.kv_head), ahead }
    }

    fn merge(&self, earlier: &mut [f32], later: &[f32]) {
        for (earlier, later) in earlier.chunks_mut(self.partial).zip(later.chunks(self.partial)) {
            partial::merge(self.projected.way.cpu, earlier, later);
        }
    }

    /// Writes the outputs of the bundle's queries from the `first` on, as far as they are `merged`.
    fn finish(&self, bundle: &Bundle, first: usize, merged: &mut [f32]) {
        let head_dim = self.projected.heads.sizes.head_dim;
        for ((row, head), merged) in self.places(bundle).skip(first).zip(merged.chunks_mut(self.partial)) {
            let sink = self.projected.heads.sinks.as_ref().map(|sinks| sinks[head]);
            self.out.write(row, head * head_dim, self.projected.way.finish(merged, head_dim, sink));
        }
    }
}
