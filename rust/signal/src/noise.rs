//! How much a centroid's position and intensity scatter, by its height above the detection limit.
//!
//! Both come from chains of four points in consecutive scans. Positions should not change along a
//! chain. Log intensities should follow a parabola, as they do on a Gaussian peak, so their third
//! divided difference is pure noise.

use crate::ion_map::{IonMap, Point, STRIP_WIDTH};
use crate::stats::{SIGMA_PER_MAD, median};

/// Octaves of intensity over the detection limit; the last one takes all that is higher.
const LEVELS: usize = 10;
const SAMPLED_POINTS: usize = 200_000;
const MIN_CHAINS: usize = 20;
/// However precise an analyzer is from scan to scan, an ion's m/z moves this much with its load.
const LEAST_TOLERANCE: f64 = 4e-6;

#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Noise {
    /// Standard deviations in peak widths.
    pub(crate) position: [f32; LEVELS],
    /// Standard deviations of the natural log of intensity.
    pub(crate) intensity: [f32; LEVELS],
    /// [`LEAST_TOLERANCE`] in peak widths, at the middle of the m/z range.
    pub(crate) least_tolerance: f32,
}

/// The octave of a ratio, read off its floating-point exponent.
fn level(over_floor: f32) -> usize {
    ((over_floor.max(1.0).to_bits() >> 23) as usize - 127).min(LEVELS - 1)
}

impl Noise {
    pub fn measure(map: &IonMap) -> Self {
        let (mut shifts, mut ripples) = (vec![Vec::new(); LEVELS], vec![Vec::new(); LEVELS]);
        let mut points: Vec<Point> = Vec::new();
        for strip in (0..map.strips()).step_by(map.point_count().div_ceil(SAMPLED_POINTS).max(1)) {
            points.clear();
            map.visit(
                (strip as f64 + 0.5) * STRIP_WIDTH,
                0.499 * STRIP_WIDTH,
                map.all_scans(),
                |point| points.push(point),
            );
            for chain in (0..points.len()).filter_map(|start| chain(&points[start..])) {
                let level = level(chain[1].intensity / map.floor[chain[1].scan]);
                shifts[level]
                    .push((chain[2].offset - chain[1].offset).abs() / std::f32::consts::SQRT_2);
                ripples[level].push(ripple(&chain, &map.rt).abs());
            }
        }
        let middle = map.mz(map.strips() as f64 * STRIP_WIDTH / 2.0);
        Self {
            position: deviations(shifts, 0.08, 0.004),
            intensity: deviations(ripples, 0.2, 0.02),
            least_tolerance: ((LEAST_TOLERANCE * map.axis.resolution(middle)) as f32).max(0.25),
        }
    }

    /// How far from an ion's position, in peak widths, a point of that height may lie and be its own.
    pub fn tolerance(&self, over_floor: f32) -> f32 {
        (3.5 * self.position(over_floor)).max(self.least_tolerance).min(0.5)
    }

    /// The standard deviation of a point's position, in peak widths.
    pub fn position(&self, over_floor: f32) -> f32 {
        self.position[level(over_floor)]
    }

    /// The standard deviation of a point's log intensity.
    pub fn intensity(&self, over_floor: f32) -> f32 {
        self.intensity[level(over_floor)]
    }
}

/// The first point and its nearest successors in the next three scans.
fn chain(points: &[Point]) -> Option<[Point; 4]> {
    let mut chain = [points[0]; 4];
    for link in 1..4 {
        let last = chain[link - 1];
        let distance = |point: &Point| (point.offset - last.offset).abs();
        let next = points
            .iter()
            .take_while(|point| point.scan <= last.scan + 1)
            .filter(|point| point.scan > last.scan);
        chain[link] = *next
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
            .filter(|point| distance(point) < 0.5)?;
    }
    Some(chain)
}

/// The third divided difference of log intensity, scaled to the noise of one point.
fn ripple(chain: &[Point; 4], rt: &[f64]) -> f32 {
    let times = chain.map(|point| rt[point.scan]);
    let weights = times.map(|own| {
        1.0 / times.iter().filter(|&&other| other != own).map(|other| own - other).product::<f64>()
    });
    let difference: f64 = weights
        .iter()
        .zip(chain)
        .map(|(weight, point)| weight * f64::from(point.intensity.ln()))
        .sum();
    (difference / weights.iter().map(|weight| weight * weight).sum::<f64>().sqrt()) as f32
}

/// Robust deviations by level. A level with too few chains takes the nearest measured one's.
fn deviations(mut errors: Vec<Vec<f32>>, default: f32, least: f32) -> [f32; LEVELS] {
    let deviation = |errors: &mut Vec<f32>| median(errors).filter(|_| errors.len() >= MIN_CHAINS);
    let measured: Vec<Option<f64>> = errors.iter_mut().map(deviation).collect();
    std::array::from_fn(|level| {
        let nearest = (0..LEVELS)
            .filter_map(|other| Some((other.abs_diff(level), measured[other]?)))
            .min_by_key(|pair| pair.0);
        nearest.map_or(default, |(_, mad)| ((mad * SIGMA_PER_MAD) as f32).max(least))
    })
}
