//! Applies a model's projections and its chosen experts.

use super::prepare::Path;
use super::product::Product;
use super::projection::Layers;
use super::{Arithmetic, Executor, Input, Projection, Projector, Routes};
use crate::kernel::Tuned;
use crate::os::SharedRows;

pub(crate) struct Inference(pub Arithmetic);

impl Projector<Projection> for Inference {
    fn arithmetic(&self) -> Arithmetic {
        self.0
    }

    fn project(&mut self, executor: &mut Executor, projection: &Projection, x: Input<'_>, out: &mut [f32]) {
        match &projection.shorts {
            Some(shorts) => shorts.apply(executor, x, out),
            None => projection.all().apply(executor, self.0, x, out),
        }
    }

    fn project_up(
        &mut self,
        executor: &mut Executor,
        up: &Projection,
        routes: &Routes,
        x: Input<'_>,
        out: &mut [f32],
    ) {
        let layers = &|expert| up.of_expert(expert);
        let product = Product {
            layers,
            groups: routes.groups(),
            by_token: Some(routes),
            only: None,
            arithmetic: self.0,
        };
        run_experts(executor, &product, x, out);
    }

    fn project_down(
        &mut self,
        executor: &mut Executor,
        downs: &[Projection],
        routes: &Routes,
        x: Input<'_>,
        out: &mut [f32],
    ) {
        let layers = &|expert: usize| downs[expert].all();
        let product =
            Product { layers, groups: routes.groups(), by_token: None, only: None, arithmetic: self.0 };
        run_experts(executor, &product, x, out);
    }
}

/// All in one loop if they take their inputs in one form, and else one after the other.
fn run_experts(executor: &mut Executor, product: &Product<'_>, x: Input<'_>, out: &mut [f32]) {
    let Product { layers, groups, by_token, arithmetic, .. } = *product;
    let first = layers(groups[0].expert);
    let outputs = first.outputs();
    if groups.iter().all(|group| are_alike(&executor.tuned, arithmetic, [first, layers(group.expert)])) {
        return product.run(executor, x, SharedRows::new(out, outputs));
    }
    for group in groups {
        let own = |row: usize, column: usize, out: &mut [f32]| {
            let row = group.rows.start + row;
            x.read(by_token.map_or(row, |routes| routes.token_of(row)), column, out);
        };
        let out = &mut out[group.rows.start * outputs..group.rows.end * outputs];
        layers(group.expert).apply(
            executor,
            arithmetic,
            Input::computed(group.rows.len(), x.width, &own),
            out,
        );
    }
}

fn are_alike(tuned: &Tuned, arithmetic: Arithmetic, experts: [Layers<'_>; 2]) -> bool {
    let [first, second] = experts.map(|layers| {
        let layout = layers.layers[0].tiling()?;
        let path = layers.path(tuned, arithmetic, 1);
        let rotation = layers.transform.rotation.as_ref().map(|rotation| (rotation.size(), rotation.width()));
        let form = (
            layout.form,
            rotation,
            matches!(path, Path::Grid(_)),
            path.has_large_inputs(),
            path.blocks(layout),
            layers.common_rounding(arithmetic).map(|rounding| rounding.reach),
        );
        layers
            .layers
            .iter()
            .all(|layer| layer.tiling().is_some_and(|own| own.form == layout.form))
            .then_some(form)
    });
    first.is_some() && first == second
}
