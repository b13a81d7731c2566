//! Sorting the points of all scans into the strips of an ion map.
//!
//! It goes by bands of strips, since the few places that a band's points go to stay in the
//! processor's cache.

use rayon::prelude::*;

use crate::ion_map::OFFSET_BITS;
use crate::scan::Scan;

/// About how many points of one scan a band has: enough for a few cache lines.
const POINTS_A_BAND: usize = 64;

/// The keys and intensities by strip and then by scan, and how many each strip has. `step` gives
/// the place of an m/z, with its strip above the `OFFSET_BITS`.
pub(crate) fn by_strip(
    scans: &[Scan],
    strips: usize,
    step: impl Fn(f32) -> i64 + Sync,
) -> (Vec<u32>, Vec<f32>, Vec<usize>) {
    let count: usize = scans.iter().map(|scan| scan.centroids.len()).sum();
    let width = (POINTS_A_BAND * scans.len() * strips / count.max(1)).clamp(1, strips);
    let firsts: Vec<f32> = (width..strips).step_by(width).map(|at| first_mz(at, &step)).collect();
    let edges_of = |Scan { centroids, .. }: &Scan| {
        let inner = firsts.iter().map(|&first| centroids.partition_point(|it| it.mz < first));
        [0].into_iter().chain(inner).chain([centroids.len()]).collect()
    };
    let edges: Vec<Vec<usize>> = scans.par_iter().map(edges_of).collect();

    let (mut keys, mut intensities) = (vec![0; count], vec![0.0; count]);
    let (mut free_keys, mut free_intensities) = (&mut keys[..], &mut intensities[..]);
    let room = |band: usize| {
        let size = edges.iter().map(|it| it[band + 1] - it[band]).sum();
        Some((band, free_keys.split_off_mut(..size)?, free_intensities.split_off_mut(..size)?))
    };
    let rooms: Vec<_> = (0..=firsts.len()).filter_map(room).collect();
    let sort = |points: &mut Vec<_>, (band, keys, intensities): (usize, &mut [u32], &mut [f32])| {
        let mut counts = vec![0; width.min(strips - band * width)];
        points.clear();
        for ((number, scan), edges) in (0..).zip(scans).zip(&edges) {
            points.extend(scan.centroids[edges[band]..edges[band + 1]].iter().map(|it| {
                let step = step(it.mz);
                let strip = ((step >> OFFSET_BITS) as usize).saturating_sub(band * width);
                let key = number << OFFSET_BITS | (step as u32 % (1 << OFFSET_BITS));
                (strip.min(counts.len() - 1) as u32, key, it.intensity)
            }));
        }
        points.iter().for_each(|point| counts[point.0 as usize] += 1);
        let (mut next, mut total) = (counts.clone(), 0);
        next.iter_mut().for_each(|slot| total += std::mem::replace(slot, total));
        for &(strip, key, intensity) in &*points {
            let slot = &mut next[strip as usize];
            (keys[*slot], intensities[*slot]) = (key, intensity);
            *slot += 1;
        }
        counts
    };
    let counts = rooms.into_par_iter().map_init(Vec::new, sort).flatten_iter().collect();
    (keys, intensities, counts)
}

/// The least m/z in a strip, found bit by bit: the bits of positive floats rise with their values.
fn first_mz(strip: usize, step: impl Fn(f32) -> i64) -> f32 {
    let is_before = |mz: f32| mz.is_finite() && step(mz) >> OFFSET_BITS < strip as i64;
    let set =
        |bits: u32, bit: u32| bits | u32::from(is_before(f32::from_bits(bits | 1 << bit))) << bit;
    f32::from_bits((0..u32::BITS - 1).rev().fold(0, set)).next_up()
}
