//! Linear layers that share an input, such as Q, K and V: one set of tables and one parallel loop.

use std::ops::Range;

use super::packed::SignPath;
use super::prepare::Path;
use super::product::Product;
use super::routes::Group;
use super::shorts::Shorts;
use super::{Arithmetic, Executor, Input, Kernel, Linear, Packed, Weights};
use crate::error::Result;
use crate::format::InputTransform;
use crate::kernel::Tuned;
use crate::kernel::common_rounding::CommonRounding;
use crate::kernel::grid::GridWay;
use crate::kernel::int8::Rounding;
use crate::kernel::layout::GROUP;
use crate::os::{SharedRows, Stripe, Team};

pub(crate) struct Projection {
    pub layers: Vec<Linear>,
    /// What happens to the input before the packed layers take it.
    transform: InputTransform,
    ways: Ways,
    /// A copy that takes the place of all of that.
    pub(super) shorts: Option<Shorts>,
}

/// Some layers of a projection, or all.
#[derive(Clone, Copy)]
pub(crate) struct Layers<'a> {
    pub layers: &'a [Linear],
    pub(super) transform: &'a InputTransform,
    ways: Ways,
}

/// How the packed layers of a projection can multiply.
#[derive(Clone, Copy, Default)]
struct Ways {
    /// The fewest tokens for which that is faster than looking up, if it ever is.
    from: Option<usize>,
    /// The fastest way of the `int8` path that suits them all, if one does.
    rounding: Option<Rounding>,
    /// If they can with the bits of a lookup.
    common: Option<CommonRounding>,
}

/// Some tiles of a layer.
pub(super) struct Tiles<'a> {
    pub layer: &'a Linear,
    pub tiles: Range<usize>,
    /// Where the layer's outputs start, among those of the projection.
    pub column: usize,
}

impl Projection {
    /// The weights are placed near the threads of `team`, if one is given.
    pub fn new(
        mut layers: Vec<Linear>,
        transform: InputTransform,
        tuned: &Tuned,
        team: Option<&Team>,
    ) -> Result<Self> {
        let mut packed: Vec<_> = layers.iter_mut().filter_map(Linear::packed_mut).collect();
        let ways = Ways::choose(tuned, &mut packed);
        let tiles = layers.iter().map(Linear::tiles).sum();
        let mut first = 0;
        for layer in layers.iter_mut().filter(|layer| layer.tiles() > 0) {
            let Some(team) = team else { break };
            let items = first..first + layer.tiles();
            first = items.end;
            let group = if layer.is_grid() { 1 } else { GROUP };
            let bytes = layer.bytes_mut();
            *bytes = team.copy_to_nodes(bytes, &Stripe { items, of: tiles, group })?;
        }
        Ok(Self { layers, transform, ways, shorts: None })
    }

    /// The same with a copy in shorts, where that is faster. The pages of its own weights are then given back.
    pub fn with_shorts(self, tuned: &Tuned, team: &Team) -> Self {
        let shorts =
            self.transform.order.is_empty().then(|| Shorts::new(&self.layers, tuned, team)).flatten();
        self.layers.iter().filter(|_| shorts.is_some()).for_each(|layer| layer.bytes().release());
        Self { shorts, ..self }
    }

    pub fn all(&self) -> Layers<'_> {
        Layers { layers: &self.layers, transform: &self.transform, ways: self.ways }
    }

    /// The gate and up of one `expert`, in the projection that has those of all.
    pub fn of_expert(&self, expert: usize) -> Layers<'_> {
        Layers { layers: &self.layers[2 * expert..][..2], ..self.all() }
    }
}

impl<'a> Layers<'a> {
    /// The outputs of all layers together.
    pub fn outputs(self) -> usize {
        self.layers.iter().map(Linear::outputs).sum()
    }

    /// The tiles of all layers together.
    pub(super) fn tiles(self) -> usize {
        self.layers.iter().map(Linear::tiles).sum()
    }

    /// Each layer, with the column at which its outputs start.
    fn with_first_columns(self) -> impl Iterator<Item = (usize, &'a Linear)> {
        self.layers
            .iter()
            .scan(0, |next, layer| Some((std::mem::replace(next, *next + layer.outputs()), layer)))
    }

    /// The rounding that it takes for `arithmetic`, unless that is its path's own.
    pub(super) fn common_rounding(self, arithmetic: Arithmetic) -> Option<CommonRounding> {
        self.ways.common.filter(|_| arithmetic == Arithmetic::Bytes)
    }

    /// The kernel on which its packed layers do `arithmetic`. No result depends on the number of `tokens`.
    pub(super) fn path(self, tuned: &Tuned, arithmetic: Arithmetic, tokens: usize) -> Path {
        let Ways { from, rounding, common } = self.ways;
        if self.layers.iter().any(Linear::is_grid) {
            let is_precise = arithmetic == Arithmetic::Exact;
            return Path::Grid(GridWay { cpu: tuned.cpu(), multiplier: tuned.multiplier, is_precise });
        }
        let words = SignPath::Lookup(tuned.words);
        let bytes = tuned.bytes.map_or(words, SignPath::Lookup);
        let mut packed = self.layers.iter().filter_map(Linear::packed);
        Path::Signs(match arithmetic {
            _ if packed.any(|packed| packed.kernel() == Kernel::Masked) => SignPath::Masked,
            Arithmetic::Exact => words,
            // Lookups keep up for one token more while the weights come from memory.
            Arithmetic::Bytes if common.is_some() && from.is_some_and(|from| tokens > from) => {
                rounding.map_or(bytes, SignPath::AsLookedUp)
            }
            Arithmetic::Bytes => bytes,
            Arithmetic::Int8 if from.is_none() => bytes,
            Arithmetic::Int8 => rounding.map_or(words, SignPath::Int8),
        })
    }

    /// For each row of `input`, fills a row of `out` with every layer's outputs, side by side.
    pub fn apply(self, executor: &mut Executor, arithmetic: Arithmetic, input: Input<'_>, out: &mut [f32]) {
        let out = SharedRows::new(out, self.outputs());
        if self.layers.iter().any(|layer| layer.tiles() == 0) {
            let x = input.values(&executor.team, &mut executor.stored);
            for (column, layer) in self.with_first_columns() {
                if let Weights::Dense(dense) = &layer.weights {
                    dense.multiply(
                        executor.cpu,
                        &executor.team,
                        x,
                        layer.bias.as_deref(),
                        out.from(0, column),
                    );
                }
            }
        }
        if self.tiles() > 0 && input.rows > 0 {
            self.multiply(executor, arithmetic, None, input, out);
        }
    }

    /// The same for only the outputs in some `runs` of its tiles. A run is a task.
    pub fn apply_tiles(
        self,
        executor: &mut Executor,
        arithmetic: Arithmetic,
        runs: &[Range<usize>],
        input: Input<'_>,
        out: &mut [f32],
    ) {
        self.multiply(executor, arithmetic, Some(runs), input, SharedRows::new(out, self.outputs()));
    }

    fn multiply(
        self,
        executor: &mut Executor,
        arithmetic: Arithmetic,
        only: Option<&[Range<usize>]>,
        input: Input<'_>,
        out: SharedRows<'_>,
    ) {
        let groups = &[Group { expert: 0, rows: 0..input.rows }];
        Product { layers: &|_| self, groups, by_token: None, only, arithmetic }.run(executor, input, out);
    }

    /// Finds some of the [`tiles`](Self::tiles) in the layers that have them.
    pub(super) fn find(self, mut wanted: Range<usize>) -> impl Iterator<Item = Tiles<'a>> {
        self.with_first_columns().filter_map(move |(column, layer)| {
            let count = layer.tiles();
            let tiles = wanted.start..wanted.end.min(count);
            wanted = wanted.start.saturating_sub(count)..wanted.end.saturating_sub(count);
            (!tiles.is_empty()).then_some(Tiles { layer, tiles, column })
        })
    }
}

impl Ways {
    /// Readies `layers` for the `int8` path, if all of them suit one way of it.
    fn choose(tuned: &Tuned, layers: &mut [&mut Packed]) -> Self {
        let from = layers.iter().filter_map(|layer| tuned.int8_from(layer.layout())).max();
        let codes: Vec<_> = layers.iter().map(|layer| layer.codes()).collect();
        let multiplier =
            tuned.multiplier.filter(|_| layers.iter().all(|layer| layer.kernel() == Kernel::Permute));
        let Some((rounding, integers)) =
            multiplier.and_then(|it| Rounding::ways(it, &codes).into_iter().next())
        else {
            return Self { from, ..Self::default() };
        };
        let common =
            from.and(tuned.bytes).and_then(|lookup| CommonRounding::new(lookup, rounding, &codes, &integers));
        for (layer, integers) in layers.iter_mut().zip(integers) {
            layer.integers = Some(integers);
        }
        Self { from, rounding: Some(rounding), common }
    }
}
