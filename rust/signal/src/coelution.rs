//! How alike the raw chromatograms of two ions are. Those of one compound rise and fall together.

use std::ops::Range;

use crate::ion_map::IonMap;
use crate::saturation::{near_limit, restore};
use crate::xic::repair;

/// Half the width of an XIC, in peak widths.
const REACH: f64 = 0.5;
/// A correlation of fewer points says nothing.
const MIN_SCANS: usize = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Coelution {
    pub correlation: f32,
    /// The height of the weaker ion above its lowest point; 0 if there is no correlation.
    pub height: f32,
}

/// A channel's XICs, without the dropouts, spikes and flat tops that only one ion of a compound has.
pub struct Traces<'a> {
    map: &'a IonMap,
    near_limit: f32,
}

impl<'a> Traces<'a> {
    pub fn new(map: &'a IonMap) -> Self {
        Self { map, near_limit: near_limit(map) }
    }

    fn at(&self, mz: f64, scans: Range<usize>) -> Vec<f32> {
        let (map, position) = (self.map, self.map.position(mz));
        let mut values = map.xic(position, REACH, scans.clone());
        repair(&mut values, &map.floor[scans.clone()], 1.0);
        restore(map, position, (scans.start, &mut values), self.near_limit);
        values
    }
}

/// The ions may be of different channels, whose scans alternate.
pub fn coelution(ions: [(&Traces, f64); 2], start: f64, end: f64) -> Coelution {
    let [first, second] = ions.map(|(traces, mz)| {
        let scans = traces.map.scans_between(start, end);
        (&traces.map.rt[scans.clone()], smoothed(&traces.at(mz, scans)))
    });
    if first.0.len().min(second.0.len()) < MIN_SCANS {
        return Coelution::default();
    }
    let resampled: Vec<_> = first.0.iter().map(|&rt| at(second.0, &second.1, rt)).collect();
    compare(&first.1, &resampled)
}

fn smoothed(trace: &[f32]) -> Vec<f32> {
    let last = trace.len().saturating_sub(1);
    let mean = |at: usize| {
        (trace[at.saturating_sub(1)] + 2.0 * trace[at] + trace[(at + 1).min(last)]) / 4.0
    };
    (0..trace.len()).map(mean).collect()
}

fn at(times: &[f64], trace: &[f32], rt: f64) -> f32 {
    let next = times.partition_point(|&time| time < rt).clamp(1, times.len() - 1);
    let step = (times[next] - times[next - 1]).max(f64::MIN_POSITIVE);
    let share = ((rt - times[next - 1]) / step).clamp(0.0, 1.0) as f32;
    trace[next - 1] + share * (trace[next] - trace[next - 1])
}

fn compare(first: &[f32], second: &[f32]) -> Coelution {
    let [(a, a_range), (b, b_range)] = [first, second].map(|trace| {
        let mean = trace.iter().copied().map(f64::from).sum::<f64>() / trace.len() as f64;
        let (low, high) =
            trace.iter().fold((f32::MAX, 0.0_f32), |(low, high), &y| (low.min(y), high.max(y)));
        (trace.iter().map(|&y| f64::from(y) - mean).collect::<Vec<_>>(), high - low)
    });
    let dot = |x: &[f64], y: &[f64]| x.iter().zip(y).map(|(x, y)| x * y).sum::<f64>();
    let height = a_range.min(b_range);
    if height <= 0.0 {
        return Coelution::default();
    }
    Coelution { correlation: (dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt()) as f32, height }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peak(apex: f32, height: f32) -> Vec<f32> {
        (0..21).map(|at| height * (-0.5 * ((at as f32 - apex) / 3.0).powi(2)).exp()).collect()
    }

    #[test]
    fn only_the_shape_counts() {
        let raised: Vec<_> = peak(10.0, 5.0).iter().map(|y| y + 100.0).collect();
        let same = compare(&peak(10.0, 1e6), &raised);
        assert!(same.correlation > 0.9999 && (same.height - 5.0).abs() < 0.1);
        assert!(compare(&peak(10.0, 1.0), &peak(14.0, 1.0)).correlation < 0.5);
        assert_eq!(compare(&peak(10.0, 1.0), &[0.0; 21]), Coelution::default());
    }

    #[test]
    fn the_other_polarity_is_read_between_its_scans() {
        let (times, trace) = ([1.0, 3.0, 5.0], [0.0, 10.0, 30.0]);
        assert_eq!([0.0, 2.0, 4.5, 9.0].map(|rt| at(&times, &trace, rt)), [0.0, 5.0, 25.0, 30.0]);
    }
}
