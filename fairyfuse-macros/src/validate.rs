//! Checks a declaration and settles its defaults.

use std::ops::RangeInclusive;
use std::path::Path;

use fairyfuse_shapes::limits::{MOST_INPUTS, MOST_OUTPUTS, MOST_STAGES};
use syn::{Error, Ident, LitInt, LitStr, Result};

use crate::assembly::Unroll;
use crate::config::{self, Method};
use crate::parse::{Declaration, ShapeTokens};

const OUTPUTS: RangeInclusive<usize> = 1..=MOST_OUTPUTS;
const INPUTS: RangeInclusive<usize> = 1..=MOST_INPUTS;
const STAGES: RangeInclusive<usize> = 1..=MOST_STAGES;

/// A layer's real outputs and inputs, and its stages.
#[derive(Clone, Copy, PartialEq)]
pub struct Shape {
    pub outputs: usize,
    pub inputs: usize,
    pub stages: usize,
}

/// A declaration that is known to be sound.
pub struct KernelSet {
    pub declaration: Declaration,
    pub unroll: Unroll,
    pub shapes: Vec<Shape>,
    /// The file that some of the shapes came from.
    pub config: Option<String>,
}

pub fn validate(declaration: Declaration) -> Result<KernelSet> {
    let unroll = declaration.unroll.as_ref().map_or(Ok(Unroll::Full), unroll)?;
    let method = method(&declaration)?;
    let stages = stage_count(declaration.stages.as_ref(), if method == Method::Fit { 6 } else { 2 })?;
    if declaration.shapes.is_none() && declaration.config.is_none() {
        let message =
            "no shapes are declared; add `shapes = [outputs x inputs, ...];` or `config = \"config.json\";`";
        return Err(Error::new(declaration.name.span(), message));
    }
    let mut shapes = Vec::new();
    for tokens in declaration.shapes.iter().flatten() {
        let shape = shape(tokens, stages)?;
        if shapes.contains(&shape) {
            let message = format!("`{} x {}` is listed twice; keep one", shape.outputs, shape.inputs);
            return Err(Error::new(tokens.outputs.span(), message));
        }
        shapes.push(shape);
    }
    let config =
        declaration.config.as_ref().map(|path| add_config(path, method, stages, &mut shapes)).transpose()?;
    Ok(KernelSet { declaration, unroll, shapes, config })
}

fn method(declaration: &Declaration) -> Result<Method> {
    let Some(word) = &declaration.method else { return Ok(Method::PhaseQuant) };
    let problem = match word.to_string().as_str() {
        _ if declaration.config.is_none() => {
            "`method` says how a `config` is converted, and there is none".into()
        }
        "phasequant" => return Ok(Method::PhaseQuant),
        "fit" => return Ok(Method::Fit),
        _ => format!("unknown method `{word}`; expected `phasequant` or `fit`"),
    };
    Err(Error::new(word.span(), problem))
}

/// Adds the shapes of a `config.json` that are not there yet, and returns its whole path.
fn add_config(literal: &LitStr, method: Method, stages: usize, shapes: &mut Vec<Shape>) -> Result<String> {
    let path = Path::new(&std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default()).join(literal.value());
    let refuse = |problem| Error::new(literal.span(), format!("{}: {problem}", literal.value()));
    for shape in config::shapes(&path, method, stages).map_err(refuse)? {
        if !OUTPUTS.contains(&shape.outputs) || !INPUTS.contains(&shape.inputs) {
            let Shape { outputs, inputs, .. } = shape;
            return Err(refuse(format!(
                "it implies a layer of {outputs} x {inputs}, and the limit is {} x {}",
                OUTPUTS.end(),
                INPUTS.end()
            )));
        }
        if !shapes.contains(&shape) {
            shapes.push(shape);
        }
    }
    Ok(path.to_string_lossy().into_owned())
}

fn unroll(word: &Ident) -> Result<Unroll> {
    match word.to_string().as_str() {
        "full" => Ok(Unroll::Full),
        "block" => Ok(Unroll::Block),
        _ => Err(Error::new(word.span(), format!("unknown unrolling `{word}`; expected `full` or `block`"))),
    }
}

fn shape(tokens: &ShapeTokens, stages: usize) -> Result<Shape> {
    Ok(Shape {
        outputs: number(&tokens.outputs, "outputs", OUTPUTS)?,
        inputs: number(&tokens.inputs, "inputs", INPUTS)?,
        stages: stage_count(tokens.stages.as_ref(), stages)?,
    })
}

fn stage_count(literal: Option<&LitInt>, default: usize) -> Result<usize> {
    literal.map_or(Ok(default), |literal| number(literal, "stages", STAGES))
}

fn number(literal: &LitInt, what: &str, range: RangeInclusive<usize>) -> Result<usize> {
    literal.base10_parse().ok().filter(|value| range.contains(value)).ok_or_else(|| {
        let (least, most) = range.into_inner();
        Error::new(literal.span(), format!("a layer has {least} to {most} {what}, not {literal}"))
    })
}
