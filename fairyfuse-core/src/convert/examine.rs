//! The walk over a checkpoint's matrices that looks for those which are quantised already.

use crate::error::Result;
use crate::format::{MatrixSpec, ProjectionSpec};
use crate::progress::{Progress, Report};

/// Asks `is_found` of each matrix of the `projections` that can be packed, and gives the share of their weights for
/// which it holds. Only those take long, so only they report progress.
pub(super) fn share_of<'a>(
    projections: &'a [ProjectionSpec],
    report: Report<'_>,
    mut is_found: impl FnMut(&'a MatrixSpec) -> Result<bool>,
) -> Result<f64> {
    let matrices = || projections.iter().flat_map(ProjectionSpec::packable);
    let total = matrices().map(|spec| spec.weights() as u64).sum();
    let (mut done, mut found) = (0, 0);
    for spec in matrices() {
        done += spec.weights() as u64;
        if is_found(spec)? {
            found += spec.weights();
            report(Progress::Step { task: "examining the weights", done, total });
        }
    }
    Ok(found as f64 / total.max(1) as f64)
}
