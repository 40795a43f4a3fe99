//! What a plan comes to, for the manifest and for the user.

use std::collections::{BTreeMap, BTreeSet};

use super::pack::{Making, Pack, PackMatrix, Site};
use super::plan::Step;
use crate::progress::some_of;
use crate::quantize::{GridForm, GridOrigin, Method};

/// Names in a notice, before the rest are counted.
const MOST_NAMES: usize = 8;
/// A source with fewer bits has an error that counts beside ours.
const FINE_BITS: f64 = 7.0;

fn matrices(steps: &[Step], keep: impl Fn(Site) -> bool) -> impl Iterator<Item = &PackMatrix> {
    steps.iter().filter_map(Step::pack).filter(move |pack| keep(pack.site)).flat_map(|pack| &pack.matrices)
}

/// The nearest whole number to the mean stages of the blocks' weights.
pub(super) fn mean_stages(steps: &[Step]) -> usize {
    let in_blocks = || matrices(steps, |site| site == Site::Block);
    let weights: usize = in_blocks().map(PackMatrix::weights).sum();
    let bits: usize = in_blocks().map(|matrix| matrix.weights() * matrix.stages).sum();
    (bits as f64 / weights as f64).round() as usize
}

/// The mean over all packed weights, with their padding, scales and gains.
pub(super) fn bits_per_weight(steps: &[Step]) -> f64 {
    let packs = || steps.iter().filter_map(Step::pack);
    8.0 * packs().map(Pack::bytes).sum::<usize>() as f64
        / packs().map(Pack::weights).sum::<usize>().max(1) as f64
}

/// The size of the file but for its header and tokenizer, if a budget comes to so many `bits`.
pub(super) fn least_bytes(steps: &[Step], bits: f64) -> u64 {
    let planned: usize = steps.iter().flat_map(Step::entries).map(|entry| entry.bytes()).sum();
    // Each has one plane so far.
    let budgeted: usize =
        matrices(steps, |_| true).filter(|it| it.is_budgeted).map(PackMatrix::weights).sum();
    planned as u64 + (budgeted as f64 * (bits - 1.0) / 8.0) as u64
}

/// What a specialised build must declare. A kernel for real planes serves any number of them, so for those
/// it is one shape of each size.
pub(super) fn shapes(steps: &[Step], method: Method) -> BTreeSet<[usize; 3]> {
    let all = matrices(steps, |site| matches!(site, Site::Block | Site::Head))
        .filter(|matrix| !matrix.is_on_grid())
        .map(|matrix| [matrix.spec.outputs, matrix.spec.inputs, matrix.stages]);
    if method == Method::PhaseQuant {
        return all.collect();
    }
    all.map(|shape| ([shape[0], shape[1]], shape)).collect::<BTreeMap<_, _>>().into_values().collect()
}

fn is_exact(matrix: &PackMatrix) -> bool {
    match matrix.making {
        Making::Quantised => false,
        Making::Native(grid) => grid.is_exact,
        Making::Grid(form) => form.is_exact(),
    }
}

/// The names of the matrices that lose nothing.
pub(super) fn exact(steps: &[Step]) -> Vec<String> {
    matrices(steps, |_| true)
        .filter(|matrix| is_exact(matrix))
        .map(|matrix| matrix.spec.name.clone())
        .collect()
}

/// Says which matrices are exact, if any is repacked, by naming the smaller side.
pub(super) fn exactness_notice(steps: &[Step]) -> Option<String> {
    matrices(steps, |_| true).find(|matrix| matrix.is_repacked())?;
    let describe = |matrix: &PackMatrix| match matrix.making {
        Making::Quantised => format!("{} (fit to {} planes)", matrix.spec.name, matrix.stages),
        Making::Grid(GridForm { origin: GridOrigin::Rounded, .. }) => {
            format!("{} (rounded to 8 bits)", matrix.spec.name)
        }
        Making::Native(_) | Making::Grid(_) => format!("{} (scales rounded to F16)", matrix.spec.name),
    };
    let has_grids = matrices(steps, |_| true).any(PackMatrix::is_on_grid);
    let mut others: Vec<_> =
        matrices(steps, |_| true).filter(|matrix| !is_exact(matrix)).map(describe).collect();
    for step in steps {
        // Beside grids, a dense matrix keeps its values too.
        if let Step::Copy { dense: Some(spec), .. } = step
            && !has_grids
        {
            others.push(format!("{} (dense)", spec.name));
        }
    }
    let exact = exact(steps);
    Some(match (exact.len(), others.len()) {
        (count, 0) => format!("all {count} matrices are exact"),
        (0, _) if has_grids => {
            format!(
                "no matrix is exact: {}; the method fit gives a smaller and faster model",
                some_of(others.iter(), 2)
            )
        }
        (count, rest) if count == 0 || count >= rest || has_grids => {
            format!("{count} matrices are exact: all but {}", some_of(others.iter(), MOST_NAMES))
        }
        (count, _) => format!(
            "{count} matrices are binary or ternary, and exact: {}",
            some_of(exact.iter(), MOST_NAMES)
        ),
    })
}

/// The mean bits of the quantised block matrices that are to be rounded again, if those are few enough to matter.
pub(super) fn coarse_source_bits(steps: &[Step]) -> Option<f64> {
    let mut bits = 0.0;
    let mut weights = 0.0;
    for matrix in matrices(steps, |site| site == Site::Block).filter(|matrix| !matrix.is_repacked()) {
        if let Some(each) = matrix.tensor.quantised_bits() {
            bits += each * matrix.weights() as f64;
            weights += matrix.weights() as f64;
        }
    }
    (weights > 0.0).then(|| bits / weights).filter(|&bits| bits < FINE_BITS)
}
