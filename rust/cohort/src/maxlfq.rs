//! MaxLFQ (Cox et al., Mol Cell Proteomics 13:2513, 2014): a protein's profile across samples.
//!
//! 1. A pair of samples gets the median log ratio of the ions that both have.
//! 2. Least squares turns the ratios into one log value a sample.
//! 3. The profile is scaled to keep the summed intensity.
//!
//! With more samples than `anchors`, each is paired only with that many of the most complete ones,
//! and conjugate gradients solve the sparse system, so the cost is linear in the samples.

use mzloom_signal::stats::median;

/// Exact arithmetic needs at most one iteration a sample. So many, and so many more, allow for
/// rounding.
const ITERATIONS_PER_SAMPLE: usize = 2;
const SPARE_ITERATIONS: usize = 10;
/// The squared residual, in natural logs, at which the solution is far finer than any ratio.
const CONVERGED_NORM: f64 = 1e-20;

#[derive(Clone, Copy, Debug)]
pub struct Value {
    pub sample: u32,
    pub ion: u32,
    pub intensity: f64,
}

/// Each sample's intensity. Sets of samples that no chain of shared ions joins have no ratio, so
/// only the set with the most values gets intensities. `min_ratios` is the number of ions that a
/// pair must share, and that a sample must have.
pub fn profile(values: &[Value], anchors: usize, min_ratios: usize) -> Vec<(u32, f64)> {
    let mut values = values.to_vec();
    values.sort_unstable_by_key(|value| (value.sample, value.ion));
    let samples: Vec<&[Value]> = values
        .chunk_by(|a, b| a.sample == b.sample)
        .filter(|sample| sample.len() >= min_ratios)
        .collect();
    let mut graph = Graph::new(&samples, min_ratios);

    let mut order: Vec<usize> = (0..samples.len()).collect();
    order.sort_by_key(|&sample| std::cmp::Reverse(samples[sample].len()));
    for (rank, &anchor) in order.iter().enumerate().take(anchors) {
        order[rank + 1..].iter().for_each(|&other| graph.compare(anchor, other));
    }
    // Samples that share no ion with an anchor are reached through the others that have their ions.
    let mut holders = std::collections::HashMap::new();
    for &sample in &order {
        for value in samples[sample] {
            let first = *holders.entry(value.ion).or_insert(sample);
            if graph.root(first) != graph.root(sample) {
                graph.compare(first, sample);
            }
        }
    }

    let roots: Vec<usize> = (0..samples.len()).map(|sample| graph.root(sample)).collect();
    let logs = solve(samples.len(), &graph.ratios);
    // For each set: its number of values, their sum, and the sum of its profile.
    let mut sets = vec![(0, 0.0, 0.0); samples.len()];
    for ((&root, sample), log) in roots.iter().zip(&samples).zip(&logs) {
        sets[root].0 += sample.len();
        sets[root].1 += sample.iter().map(|value| value.intensity).sum::<f64>();
        sets[root].2 += log.exp();
    }
    let fullest = (0..sets.len())
        .max_by(|&a, &b| sets[a].0.cmp(&sets[b].0).then(sets[a].1.total_cmp(&sets[b].1)));
    (roots.iter().zip(&samples).zip(&logs))
        .filter(|((root, _), _)| Some(**root) == fullest)
        .map(|((&root, sample), log)| (sample[0].sample, sets[root].1 / sets[root].2 * log.exp()))
        .collect()
}

struct Graph {
    /// Each sample's ions and log intensities, by ion.
    logs: Vec<Vec<(u32, f64)>>,
    min_ratios: usize,
    /// Two samples, and the log of the first over the second.
    ratios: Vec<(usize, usize, f64)>,
    /// A union-find forest of the samples that ratios join.
    parents: Vec<usize>,
    shared: Vec<f64>,
}

impl Graph {
    fn new(samples: &[&[Value]], min_ratios: usize) -> Self {
        let logs = samples
            .iter()
            .map(|sample| sample.iter().map(|value| (value.ion, value.intensity.ln())).collect())
            .collect();
        Self {
            logs,
            min_ratios,
            ratios: Vec::new(),
            parents: (0..samples.len()).collect(),
            shared: Vec::new(),
        }
    }

    fn root(&mut self, mut sample: usize) -> usize {
        while self.parents[sample] != sample {
            self.parents[sample] = self.parents[self.parents[sample]];
            sample = self.parents[sample];
        }
        sample
    }

    fn compare(&mut self, one: usize, other: usize) {
        self.shared.clear();
        let mut theirs = self.logs[other].iter().peekable();
        for &(ion, log) in &self.logs[one] {
            while theirs.next_if(|next| next.0 < ion).is_some() {}
            self.shared.extend(theirs.peek().filter(|next| next.0 == ion).map(|next| log - next.1));
        }
        if let Some(ratio) =
            median(&mut self.shared).filter(|_| self.shared.len() >= self.min_ratios)
        {
            self.ratios.push((one, other, ratio));
            let (kept, joined) = (self.root(one), self.root(other));
            self.parents[joined] = kept;
        }
    }
}

/// Conjugate gradients on the graph's Laplacian, preconditioned by the degrees.
fn solve(count: usize, ratios: &[(usize, usize, f64)]) -> Vec<f64> {
    let spread = |value: &dyn Fn(&(usize, usize, f64)) -> f64, sign: f64| {
        let mut sums = vec![0.0; count];
        for ratio in ratios {
            sums[ratio.0] += value(ratio);
            sums[ratio.1] += sign * value(ratio);
        }
        sums
    };
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let degrees = spread(&|_| 1.0, 1.0);
    let (mut logs, mut direction, mut residual) =
        (vec![0.0; count], vec![0.0; count], spread(&|ratio| ratio.2, -1.0));
    let mut last_norm = f64::INFINITY;
    for _ in 0..ITERATIONS_PER_SAMPLE * count + SPARE_ITERATIONS {
        let scaled: Vec<f64> = residual
            .iter()
            .zip(&degrees)
            .map(|(residual, degree)| residual / degree.max(1.0))
            .collect();
        let norm = dot(&residual, &scaled);
        if norm < CONVERGED_NORM {
            break;
        }
        direction
            .iter_mut()
            .zip(scaled)
            .for_each(|(direction, scaled)| *direction = scaled + norm / last_norm * *direction);
        let image = spread(&|ratio| direction[ratio.0] - direction[ratio.1], -1.0);
        let step = norm / dot(&direction, &image);
        logs.iter_mut().zip(&direction).for_each(|(log, direction)| *log += step * direction);
        residual.iter_mut().zip(image).for_each(|(residual, image)| *residual -= step * image);
        last_norm = norm;
    }
    logs
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A chain: each sample shares an ion only with its neighbours.
    #[test]
    fn true_ratios_come_back_through_missing_values_with_any_number_of_anchors() {
        let amount = |sample: u32| f64::from(1 + sample % 7);
        let value = |sample: u32, ion: u32| Value {
            sample,
            ion,
            intensity: amount(sample) * f64::from(10 + ion * 37 % 101),
        };
        let mut values: Vec<Value> =
            (0..60).flat_map(|sample| [value(sample, sample), value(sample, sample + 1)]).collect();
        let total: f64 = values.iter().map(|value| value.intensity).sum();
        values.push(value(99, 999));
        for anchors in [1, 8, 100] {
            let found = profile(&values, anchors, 1);
            assert_eq!(found.len(), 60);
            assert!(
                found
                    .iter()
                    .all(|&(sample, intensity)| (intensity / found[0].1 / amount(sample) - 1.0)
                        .abs()
                        < 1e-6)
            );
            assert!((found.iter().map(|row| row.1).sum::<f64>() / total - 1.0).abs() < 1e-9);
        }
    }

    #[test]
    fn samples_that_share_no_ion_are_not_compared() {
        let values = [(0, 0, 1.), (1, 0, 2.), (3, 1, 100.), (3, 2, 500.), (4, 1, 200.)]
            .map(|(sample, ion, intensity)| Value { sample, ion, intensity });
        let found = profile(&values, 8, 2);
        assert_eq!(found, [(3, 600.0)]);
        let found = profile(&values, 8, 1);
        let expected = [800.0 / 3.0, 1600.0 / 3.0];
        assert_eq!(found.len(), expected.len());
        assert!(found.iter().zip(expected).all(|(row, value)| (row.1 / value - 1.0).abs() < 1e-9));
    }
}
