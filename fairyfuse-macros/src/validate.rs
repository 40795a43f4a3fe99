//! Checks a declaration and settles its defaults.

use std::ops::RangeInclusive;

use syn::{Error, Ident, LitInt, Result};

use crate::assembly::Unroll;
use crate::parse::{Declaration, ShapeTokens};

// The engine's own limits. Its tests compile a kernel at each and see the next size refused.
const OUTPUTS: RangeInclusive<usize> = 1..=1 << 20;
const INPUTS: RangeInclusive<usize> = 1..=1 << 17;
const STAGES: RangeInclusive<usize> = 1..=8;
const DEFAULT_STAGES: usize = 2;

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
}

pub fn validate(declaration: Declaration) -> Result<KernelSet> {
    let unroll = declaration.unroll.as_ref().map_or(Ok(Unroll::Full), unroll)?;
    let stages = stage_count(declaration.stages.as_ref(), DEFAULT_STAGES)?;
    let Some(listed) = &declaration.shapes else {
        let message = "no shapes are declared; add `shapes = [outputs x inputs, ...];`";
        return Err(Error::new(declaration.name.span(), message));
    };
    let mut shapes = Vec::new();
    for tokens in listed {
        let shape = shape(tokens, stages)?;
        if shapes.contains(&shape) {
            let message = format!("`{} x {}` is listed twice; keep one", shape.outputs, shape.inputs);
            return Err(Error::new(tokens.outputs.span(), message));
        }
        shapes.push(shape);
    }
    Ok(KernelSet { declaration, unroll, shapes })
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
