//! Measures contenders in turns, so that a noisy neighbour slows them alike.

use std::collections::BTreeMap;
use std::fmt;
use std::io::IsTerminal;

use anyhow::Result;

/// Takes one measurement.
pub type Contender<'a> = &'a mut dyn FnMut() -> Result<f64>;

/// One value per round. It prints as the median, with the least and the greatest in brackets.
#[derive(Clone, Default)]
pub struct Samples(pub Vec<f64>);

/// Contenders that go by their labels, for when their number is not fixed.
#[derive(Default)]
pub struct Contest<'a> {
    labels: Vec<String>,
    contenders: Vec<Box<dyn FnMut() -> Result<f64> + 'a>>,
}

impl<'a> Contest<'a> {
    /// Adds a contender.
    pub fn enter(&mut self, label: impl Into<String>, contender: impl FnMut() -> Result<f64> + 'a) {
        self.labels.push(label.into());
        self.contenders.push(Box::new(contender));
    }

    /// As [`alternate`].
    pub fn run(mut self, title: &str, rounds: usize) -> Result<BTreeMap<String, Samples>> {
        let mut samples = vec![Samples::default(); self.labels.len()];
        take_turns(title, rounds, &mut samples, |at| self.contenders[at]())?;
        Ok(self.labels.into_iter().zip(samples).collect())
    }
}

/// Runs every contender once per round, forwards and backwards by turns.
pub fn alternate<const N: usize>(
    title: &str,
    rounds: usize,
    contenders: [Contender<'_>; N],
) -> Result<[Samples; N]> {
    let mut samples = [(); N].map(|()| Samples::default());
    take_turns(title, rounds, &mut samples, |at| contenders[at]())?;
    Ok(samples)
}

fn take_turns(
    title: &str,
    rounds: usize,
    samples: &mut [Samples],
    mut measure: impl FnMut(usize) -> Result<f64>,
) -> Result<()> {
    for round in 0..rounds {
        if std::io::stderr().is_terminal() {
            eprint!("{title}: round {} of {rounds}\x1b[K\r", round + 1);
        }
        for turn in 0..samples.len() {
            let at = if round % 2 == 0 { turn } else { samples.len() - 1 - turn };
            samples[at].0.push(measure(at)?);
        }
    }
    Ok(())
}

impl Samples {
    /// The middle value.
    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }

    /// The least value and the greatest.
    pub fn range(&self) -> (f64, f64) {
        self.0
            .iter()
            .fold((f64::INFINITY, f64::NEG_INFINITY), |(least, most), &x| (least.min(x), most.max(x)))
    }

    /// The ratios, round by round.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| a / b).collect())
    }

    /// Each value times `factor`.
    pub fn times(&self, factor: f64) -> Self {
        Self(self.0.iter().map(|x| x * factor).collect())
    }
}

impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (least, most) = self.range();
        let digits = f.precision().unwrap_or(2);
        write!(f, "{:.digits$} ({least:.digits$}–{most:.digits$})", self.median())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ratios_pair_the_values_of_one_round() {
        let mut fast = [2.0, 9.0, 4.0, 8.0].into_iter();
        let mut slow = [1.0, 3.0, 4.0, 2.0].into_iter();
        let [fast, slow] =
            alternate("", 4, [&mut || Ok(fast.next().unwrap()), &mut || Ok(slow.next().unwrap())]).unwrap();
        assert_eq!(format!("{:.1}", fast.over(&slow)), "2.5 (1.0–4.0)");
    }
}
