//! How much a centroid's position and intensity scatter, by its height above the detection limit.
//!
//! Both come from chains of four points in consecutive scans. Positions should not change along a
//! chain. Log intensities should follow a parabola, as they do on a Gaussian peak, so their third
//! divided difference is pure noise.
//!
//! Some peak pickers report the highest sample of a profile, not its centre. Their positions lie on
//! a grid, and either repeat exactly or jump by a whole step. The tolerance must span those jumps.

use crate::ion_map::{FLOOR_QUANTILE, IonMap, Point, STRIP_WIDTH, XIC_HALF_WIDTH};
use crate::lanes::{max, min, select};
use crate::stats::{median, quantile, robust_sd, sample_stride};

/// Octaves of intensity over the detection limit; the last one takes all that is higher.
pub(crate) const LEVELS: usize = 10;
/// Strips are sampled to about so many points, which bounds the cost.
const SAMPLED_POINTS: usize = 200_000;
/// The detection limit is measured in so many m/z bands, each with at least so many points.
const BANDS: usize = 16;
const MIN_BAND_POINTS: usize = 2000;
/// Fewer chains give no usable median.
const MIN_CHAINS: usize = 20;
/// A strip is read within this share of its width from the middle: just short of the next strip.
const STRIP_REACH: f64 = 0.499;
/// Generous standard deviations for a run with too few chains, in peak widths and in natural logs.
const DEFAULT_POSITION_SD: f32 = 0.08;
const DEFAULT_INTENSITY_SD: f32 = 0.2;
/// The least ones, in the same units, so that no point gets an unbounded weight.
const MIN_POSITION_SD: f32 = 0.004;
const MIN_INTENSITY_SD: f32 = 0.02;
/// However precise an analyzer is from scan to scan, an ion's m/z moves this much with its load.
const LEAST_TOLERANCE: f64 = 4e-6;
/// The range of the tolerance, in peak widths. Another ion's centroid is at least one width away.
const TOLERANCE_RANGE: (f32, f32) = (0.25, 0.5);
/// The tolerance in standard deviations of a position, which loses under one point in a thousand.
const TOLERANCE_SIGMAS: f32 = 3.5;
/// Positions lie on a grid if this share of them repeats exactly, and as many jump.
const GRID_SHARE: f32 = 0.15;
/// The tolerance on a grid, in typical steps. On a TOF, the steps at low m/z are twice as wide.
const GRID_STEPS: f32 = 2.5;
/// The widest tolerance on a grid, in peak widths.
const MAX_GRID_TOLERANCE: f32 = 0.75;
/// A smaller jump, in peak widths, is only the rounding of precise positions.
const LEAST_GRID_STEP: f32 = 0.05;
/// A position repeats exactly if it moves by so many times less than that.
const REPEAT_FACTOR: f32 = 10.0;

#[derive(Clone, Copy, Debug, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Noise {
    /// Standard deviations in peak widths.
    pub(crate) position: [f32; LEVELS],
    /// Standard deviations of the natural log of intensity.
    pub(crate) intensity: [f32; LEVELS],
    /// In peak widths: [`LEAST_TOLERANCE`] at the middle of the m/z range, or what a grid needs.
    pub(crate) least_tolerance: f32,
    /// The position at which each m/z band ends, and its detection limit over the whole scan's.
    band_ends: [f32; BANDS],
    band_floors: [f32; BANDS],
}

/// The octave of a ratio, read off its floating-point exponent.
#[inline(always)]
pub(crate) fn level(over_floor: f32) -> usize {
    ((max(over_floor, 1.0).to_bits() >> 23) as usize - 127).min(LEVELS - 1)
}

impl Noise {
    pub fn measure(map: &IonMap) -> Self {
        let (mut shifts, mut intensity_errors) =
            (vec![Vec::new(); LEVELS], vec![Vec::new(); LEVELS]);
        let mut points: Vec<Point> = Vec::new();
        let mut over_floors = Vec::new();
        for strip in (0..map.strips()).step_by(sample_stride(map.point_count(), SAMPLED_POINTS)) {
            points.clear();
            map.visit(
                (strip as f64 + 0.5) * STRIP_WIDTH,
                STRIP_REACH * STRIP_WIDTH,
                map.all_scans(),
                |point| points.push(point),
            );
            let end = ((strip + 1) as f64 * STRIP_WIDTH) as f32;
            over_floors
                .extend(points.iter().map(|point| (end, point.intensity / map.floor[point.scan])));
            for chain in (0..points.len()).filter_map(|start| chain(&points[start..])) {
                let level = level(chain[1].intensity / map.floor[chain[1].scan]);
                shifts[level]
                    .push((chain[2].offset - chain[1].offset).abs() / std::f32::consts::SQRT_2);
                intensity_errors[level].push(third_difference(&chain, &map.rt).abs());
            }
        }
        let middle = map.mz(map.strips() as f64 * STRIP_WIDTH / 2.0);
        let by_load = (LEAST_TOLERANCE * map.axis.resolution(middle)) as f32;
        let step = grid_step(&shifts);
        // Rounding to the grid is an even error over one step.
        let rounding_sd = step / 12f32.sqrt();
        let (band_ends, band_floors) = bands(&over_floors);
        Self {
            band_ends,
            band_floors,
            position: deviations(shifts, DEFAULT_POSITION_SD, rounding_sd.max(MIN_POSITION_SD)),
            intensity: deviations(intensity_errors, DEFAULT_INTENSITY_SD, MIN_INTENSITY_SD),
            least_tolerance: by_load
                .clamp(TOLERANCE_RANGE.0, TOLERANCE_RANGE.1)
                .max((GRID_STEPS * step).min(MAX_GRID_TOLERANCE)),
        }
    }

    /// How far from an ion's position, in peak widths, a point of that height may lie and belong to
    /// it.
    pub fn tolerance(&self, over_floor: f32) -> f32 {
        self.tolerance_for(self.position(over_floor))
    }

    fn tolerance_for(&self, position_sd: f32) -> f32 {
        max(min(TOLERANCE_SIGMAS * position_sd, TOLERANCE_RANGE.1), self.least_tolerance)
    }

    /// The tolerance that even the highest points need, in peak widths.
    pub fn least_tolerance(&self) -> f32 {
        self.least_tolerance
    }

    /// The tolerance that the points which scatter most need.
    #[inline]
    pub fn widest_tolerance(&self) -> f32 {
        self.tolerance_for(self.position.into_iter().fold(0.0, max))
    }

    /// The detection limit at a position over that of the whole scan. On a TOF it varies
    /// severalfold.
    pub fn relative_floor(&self, position: f64) -> f32 {
        let band = self.band_ends.iter().map(|&end| u32::from(end < position as f32)).sum::<u32>();
        self.band_floors[(band as usize).min(BANDS - 1)]
    }

    /// The standard deviation of a point's position, in peak widths.
    pub fn position(&self, over_floor: f32) -> f32 {
        self.position[level(over_floor)]
    }

    /// The standard deviation of a point's log intensity.
    pub fn intensity(&self, over_floor: f32) -> f32 {
        self.intensity[level(over_floor)]
    }

    /// [`Self::intensity`] and [`Self::position`] of several points. It vectorises, which looking
    /// each one up would not.
    #[inline(always)]
    pub(crate) fn deviations<const N: usize>(&self, over_floor: [f32; N]) -> ([f32; N], [f32; N]) {
        let (mut intensity, mut position) = ([self.intensity[0]; N], [self.position[0]; N]);
        for level in 1..LEVELS {
            for lane in 0..N {
                let reaches = over_floor[lane] >= (1 << level) as f32;
                intensity[lane] = select(reaches, self.intensity[level], intensity[lane]);
                position[lane] = select(reaches, self.position[level], position[lane]);
            }
        }
        (intensity, position)
    }
}

/// Bands with equal counts of (position, intensity over the scan's limit), in ascending position.
fn bands(points: &[(f32, f32)]) -> ([f32; BANDS], [f32; BANDS]) {
    let (mut ends, mut floors) = ([f32::INFINITY; BANDS], [1.0; BANDS]);
    let count = (points.len() / MIN_BAND_POINTS).min(BANDS);
    if count > 1 {
        for (band, points) in points.chunks(points.len().div_ceil(count)).enumerate() {
            let mut ratios: Vec<f32> = points.iter().map(|point| point.1).collect();
            floors[band..].fill(quantile(&mut ratios, FLOOR_QUANTILE).unwrap_or(1.0));
            ends[band] = points[points.len() - 1].0;
        }
    }
    (ends, floors)
}

/// The step of the grid on which the positions lie, in peak widths; 0 if they lie on none.
fn grid_step(shifts: &[Vec<f32>]) -> f32 {
    let steps = || shifts.iter().flatten().map(|shift| shift * std::f32::consts::SQRT_2);
    let mut jumps: Vec<f32> = steps().filter(|&step| step > LEAST_GRID_STEP).collect();
    let repeats = steps().filter(|&step| step < LEAST_GRID_STEP / REPEAT_FACTOR).count();
    let between = steps().count() - jumps.len() - repeats;
    let least = (GRID_SHARE * steps().count() as f32).max(MIN_CHAINS as f32) as usize;
    let on_grid = repeats.min(jumps.len()) >= least && between < repeats;
    median(&mut jumps).filter(|_| on_grid).unwrap_or(0.0) as f32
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
            .filter(|point| distance(point) < XIC_HALF_WIDTH as f32)?;
    }
    Some(chain)
}

/// The third divided difference of log intensity, scaled to the noise of one point.
fn third_difference(chain: &[Point; 4], rt: &[f64]) -> f32 {
    let times = chain.map(|point| rt[point.scan]);
    let weights = times.map(|time| {
        1.0 / times
            .iter()
            .filter(|&&other| other != time)
            .map(|other| time - other)
            .product::<f64>()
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
    let deviation =
        |errors: &mut Vec<f32>| robust_sd(errors).filter(|_| errors.len() >= MIN_CHAINS);
    let measured: Vec<Option<f64>> = errors.iter_mut().map(deviation).collect();
    std::array::from_fn(|level| {
        let nearest = (0..LEVELS)
            .filter_map(|other| Some((other.abs_diff(level), measured[other]?)))
            .min_by_key(|pair| pair.0);
        nearest.map_or(default, |(_, sd)| (sd as f32).max(least))
    })
}
