//! Resampling and Gaussian smoothing on a grid with a constant number of samples a peak width
//! (Sanchez Brotons et al., Anal Chem 93:11215, 2021).
//!
//! The kernel is separable, so a centroid adds the outer product of two short tabulated vectors.
//! The time weights are normalised row by row, which keeps unevenly spaced scans from making false
//! maxima. The grid is never held whole: it is built one narrow m/z tile at a time, and only the
//! blocks of a tile that a centroid has touched are searched and cleared.

use std::array::from_fn;
use std::iter::repeat;
use std::ops::{Range, RangeInclusive};

use multiversion::multiversion;
use wide::{CmpGe, CmpGt, f32x8};

use crate::FWHM_PER_SIGMA;
use crate::gaussian::unit_gaussian;
use crate::ion_map::{IonMap, STRIP_WIDTH};
use crate::lanes::set_bits;

/// Columns a block: one AVX register.
const LANES: usize = 8;
/// Narrow enough for a row's blocks, with the margins, to be the bits of one `u64`.
const TILE_COLUMNS: usize = 16 * LANES;
/// A tile is searched in bands of so many rows, which stay in the processor's cache.
const BAND_ROWS: usize = 256;
/// Sub-column positions at which the m/z kernel is tabulated, so that no point needs an
/// exponential.
const PHASES: usize = 32;
/// Kernels are cut off at so many standard deviations, where they have fallen to 1%.
const TRUNCATION: f64 = 3.0;
/// Rows are at least this share of a cycle apart, since closer ones add nothing.
const MIN_ROW_STEP_CYCLES: f64 = 0.5;
/// The kernel's least sigma in time, in cycles, so that it reaches the next scan.
const MIN_SIGMA_CYCLES: f64 = 0.6;
/// Its least sigma on either axis, in cells, so that a point between two cells reaches them.
const MIN_SIGMA_CELLS: f64 = 0.4;
/// Limits of [`Sampling::samples_mz`] and [`Sampling::smoothing_mz`], which bound a tile's margins.
const SAMPLES_MZ_RANGE: (f64, f64) = (1.0, 20.0);
const MAX_SMOOTHING_MZ: f64 = 2.0;
/// The most cells that [`Grid::region`] returns: 1 GB.
pub const MAX_REGION_CELLS: usize = 1 << 28;

#[derive(Clone, Copy, Debug)]
pub struct Sampling {
    /// Samples a peak width at half height, at most 20.
    pub samples_mz: f64,
    pub samples_rt: f64,
    /// The kernel's standard deviation over the peak's, at most 2.
    pub smoothing_mz: f64,
    pub smoothing_rt: f64,
}

impl Default for Sampling {
    fn default() -> Self {
        Self { samples_mz: 7.0, samples_rt: 5.0, smoothing_mz: 0.25, smoothing_rt: 0.4 }
    }
}

/// A local maximum of the smoothed map.
#[derive(Clone, Copy, Debug)]
pub struct Maximum {
    pub position: f64,
    pub rt: f64,
}

/// Part of the smoothed map, as one row of `values` for each time.
#[derive(Debug)]
pub struct Region {
    pub mz: Vec<f64>,
    pub rt: Vec<f64>,
    pub values: Vec<f32>,
}

pub struct Grid<'a> {
    map: &'a IonMap,
    samples_mz: f64,
    /// The kernel's standard deviation in time, in seconds.
    pub sigma_rt: f64,
    row_times: Vec<f64>,
    /// For each scan, the first row that it reaches, and its weights in that row and the next ones.
    /// All have `reached_rows` weights, since a varying number would be mispredicted.
    first_rows: Vec<usize>,
    rt_kernels: Vec<f32>,
    reached_rows: usize,
    /// For each phase, `taps` weights.
    mz_kernels: Vec<f32>,
    taps: usize,
}

/// Working memory for one tile, with a margin of columns on each side and of one row at each end.
pub struct Tile {
    cells: Vec<f32>,
    /// For each row, a bit for each block that holds signal.
    touched: Vec<u64>,
    /// The same for the first row that each point reaches.
    started: Vec<u64>,
    stride: usize,
    margin: usize,
    first_column: usize,
    /// The row of the grid that follows the margin.
    first_row: usize,
}

impl<'a> Grid<'a> {
    pub fn new(map: &'a IonMap, fwhm_rt: f64, sampling: &Sampling) -> Self {
        let cycle = map.cycle_time();
        let step = (fwhm_rt / sampling.samples_rt).max(MIN_ROW_STEP_CYCLES * cycle);
        let sigma_rt = (sampling.smoothing_rt * fwhm_rt / FWHM_PER_SIGMA)
            .max(MIN_SIGMA_CYCLES * cycle)
            .max(MIN_SIGMA_CELLS * step);
        let row_times = row_times(&map.rt, step, TRUNCATION * sigma_rt);

        let samples_mz = sampling.samples_mz.clamp(SAMPLES_MZ_RANGE.0, SAMPLES_MZ_RANGE.1);
        let sigma = (sampling.smoothing_mz.min(MAX_SMOOTHING_MZ) * samples_mz / FWHM_PER_SIGMA)
            .max(MIN_SIGMA_CELLS);
        let taps = ((2.0 * TRUNCATION * sigma).ceil() as usize).next_multiple_of(LANES);
        let mz_kernels = (0..PHASES * taps).map(|i| {
            let centre = (taps / 2 - 1) as f64 + ((i / taps) as f64 + 0.5) / PHASES as f64;
            unit_gaussian(((i % taps) as f64 - centre) / sigma) as f32
        });
        let (first_rows, weights): (_, Vec<_>) =
            rt_kernels(&map.rt, &row_times, sigma_rt).into_iter().unzip();
        let reached_rows = weights.iter().map(Vec::len).fold(1, usize::max);
        let padded = |weights: Vec<f32>| weights.into_iter().chain(repeat(0.0)).take(reached_rows);
        Self {
            map,
            samples_mz,
            sigma_rt,
            row_times,
            first_rows,
            rt_kernels: weights.into_iter().flat_map(padded).collect(),
            reached_rows,
            mz_kernels: mz_kernels.collect(),
            taps,
        }
    }

    pub fn tiles(&self) -> usize {
        ((self.map.strips() as f64 * STRIP_WIDTH * self.samples_mz) as usize).div_ceil(TILE_COLUMNS)
    }

    pub fn new_tile(&self) -> Tile {
        let margin = self.taps + LANES;
        let stride = TILE_COLUMNS + 2 * margin;
        Tile {
            cells: Vec::new(),
            touched: Vec::new(),
            started: Vec::new(),
            stride,
            margin,
            first_column: 0,
            first_row: 0,
        }
    }

    /// The local maxima of one tile, in row order.
    pub fn maxima(&self, index: usize, tile: &mut Tile) -> Vec<Maximum> {
        let (mut maxima, rows) = (Vec::new(), self.row_times.len());
        for start in (0..rows).step_by(BAND_ROWS) {
            let end = (start + BAND_ROWS).min(rows);
            fill(self, index, start.saturating_sub(1)..(end + 1).min(rows), tile);
            find_maxima(tile, start..end, &mut |row, column, shift| {
                let column = (tile.first_column + column - tile.margin) as f64 + f64::from(shift);
                maxima
                    .push(Maximum { position: column / self.samples_mz, rt: self.row_times[row] });
            });
        }
        maxima
    }

    /// The smoothed values in a rectangle. `None` if it has more than [`MAX_REGION_CELLS`].
    pub fn region(&self, mz: RangeInclusive<f64>, rt: RangeInclusive<f64>) -> Option<Region> {
        let column = |mz: f64| self.map.position(mz) * self.samples_mz;
        let end = ((column(*mz.end()) + 1.0) as usize).min(self.tiles() * TILE_COLUMNS);
        let columns = (column(*mz.start()).ceil() as usize).min(end)..end;
        let end = self.row_times.partition_point(|time| time <= rt.end());
        let rows = self.row_times.partition_point(|time| time < rt.start()).min(end)..end;
        let cells =
            columns.len().checked_mul(rows.len()).filter(|&cells| cells <= MAX_REGION_CELLS)?;

        let (mut values, mut tile) = (vec![0.0; cells], self.new_tile());
        for index in columns.start / TILE_COLUMNS..columns.end.div_ceil(TILE_COLUMNS) {
            fill(self, index, rows.clone(), &mut tile);
            let in_tile = columns.start.max(tile.first_column)
                ..columns.end.min(tile.first_column + TILE_COLUMNS);
            for row in rows.clone() {
                let from = (row + 1 - tile.first_row) * tile.stride + tile.margin + in_tile.start
                    - tile.first_column;
                let to = (row - rows.start) * columns.len() + in_tile.start - columns.start;
                values[to..][..in_tile.len()].copy_from_slice(&tile.cells[from..][..in_tile.len()]);
            }
        }
        let mz = columns.map(|column| self.map.mz(column as f64 / self.samples_mz)).collect();
        Some(Region { mz, rt: self.row_times[rows].to_vec(), values })
    }
}

/// Evenly spaced times, leaving out those that no scan reaches.
fn row_times(scans: &[f64], step: f64, reach: f64) -> Vec<f64> {
    let (Some(&first), Some(&last)) = (scans.first(), scans.last()) else { return Vec::new() };
    let (mut times, mut next) = (Vec::new(), 0);
    for &scan in scans {
        let end = (((scan + reach).min(last + step / 2.0) - first) / step) as u64;
        let start = next.max(((scan - reach - first) / step).ceil() as u64);
        times.extend((start..=end).map(|row| first + row as f64 * step));
        next = next.max(end.saturating_add(1));
    }
    times
}

fn rt_kernels(scans: &[f64], row_times: &[f64], sigma: f64) -> Vec<(usize, Vec<f32>)> {
    let mut totals = vec![0.0; row_times.len()];
    let kernel = |&scan: &f64| {
        let first = row_times.partition_point(|&time| time < scan - TRUNCATION * sigma);
        let reached =
            row_times[first..].iter().take_while(|&&time| time <= scan + TRUNCATION * sigma);
        let weights: Vec<f32> =
            reached.map(|time| unit_gaussian((time - scan) / sigma) as f32).collect();
        totals[first..].iter_mut().zip(&weights).for_each(|(total, weight)| *total += weight);
        (first, weights)
    };
    let mut kernels: Vec<_> = scans.iter().map(kernel).collect();
    for (first, weights) in &mut kernels {
        weights.iter_mut().zip(&totals[*first..]).for_each(|(weight, total)| *weight /= total);
    }
    kernels
}

/// Only `rows` are complete afterwards.
#[multiversion(targets("x86_64+avx2"))]
fn fill(grid: &Grid, index: usize, rows: Range<usize>, tile: &mut Tile) {
    for (row, touched) in tile.cells.chunks_exact_mut(tile.stride).zip(&mut tile.touched) {
        for block in set_bits(std::mem::take(touched)) {
            row.as_chunks_mut::<LANES>().0[block] = [0.0; LANES];
        }
    }
    let reached = grid.reached_rows;
    let scans = grid.first_rows.partition_point(|first| first + reached <= rows.start)
        ..grid.first_rows.partition_point(|&first| first < rows.end);
    let first_rows = grid.first_rows.get(scans.clone()).unwrap_or_default();
    tile.first_row = first_rows.first().map_or(rows.start, |&first| first.min(rows.start));
    let height =
        first_rows.last().map_or(0, |first| first + reached).max(rows.end) - tile.first_row + 2;
    tile.started.clear();
    tile.started.resize(height, 0);
    tile.touched.resize(height, 0);
    tile.cells.resize(height * tile.stride, 0.0);
    tile.first_column = index * TILE_COLUMNS;
    let (taps, samples, stride) = (grid.taps, grid.samples_mz, tile.stride);
    let centre = (tile.first_column + TILE_COLUMNS / 2) as f64 / samples;
    let reach = ((TILE_COLUMNS + taps) / 2 + 2) as f64 / samples;
    let (cells, started, top_row) = (&mut tile.cells[..], &mut tile.started[..], tile.first_row);
    grid.map.visit(
        centre,
        reach,
        scans,
        #[inline(always)]
        |point| {
            let phases = (point.offset * samples as f32 + (stride / 2) as f32) * PHASES as f32;
            let (column, phase) =
                (phases as u32 as usize / PHASES, phases as u32 as usize % PHASES);
            let (start, row) = (column + 1 - taps / 2, grid.first_rows[point.scan] + 1 - top_row);
            started[row] |= (2 << ((start + taps - 1) / LANES)) - (1 << (start / LANES));
            let weights = &grid.rt_kernels[point.scan * reached..][..reached];
            let kernel = grid.mz_kernels[phase * taps..][..taps].as_chunks::<LANES>().0;
            for (block, kernel) in kernel.iter().enumerate() {
                let scaled = kernel.map(|weight| weight * point.intensity);
                let mut at = row * stride + start + block * LANES;
                for &weight in weights {
                    let cells = &mut cells[at..at + LANES];
                    let sums: [f32; LANES] = from_fn(|lane| cells[lane] + weight * scaled[lane]);
                    cells.copy_from_slice(&sums);
                    at += stride;
                }
            }
        },
    );
    for step in 0..reached.min(height) {
        tile.touched[step..].iter_mut().zip(&*started).for_each(|(row, blocks)| *row |= blocks);
    }
}

/// Report each cell that is higher than its eight neighbours, with the sub-column shift of its
/// apex. Of equal neighbours, the first counts.
#[multiversion(targets("x86_64+avx2"))]
fn find_maxima(tile: &Tile, rows: Range<usize>, report: &mut dyn FnMut(usize, usize, f32)) {
    let inner_blocks = ((1 << (TILE_COLUMNS / LANES)) - 1) << (tile.margin / LANES);
    for row in rows.start + 1 - tile.first_row..rows.end + 1 - tile.first_row {
        let around = &tile.cells[(row - 1) * tile.stride..][..3 * tile.stride];
        for block in set_bits(tile.touched[row] & inner_blocks) {
            let window = |row: usize| &around[row * tile.stride + block * LANES - 1..][..LANES + 2];
            let (above, here, below) = (window(0), window(1), window(2));
            let at = |cells: &[f32], shift: usize| -> f32x8 {
                bytemuck::pod_read_unaligned(bytemuck::cast_slice(&cells[shift..][..LANES]))
            };
            let highest =
                |cells: &[f32]| at(cells, 0).fast_max(at(cells, 1)).fast_max(at(cells, 2));
            let earlier = highest(above).fast_max(at(here, 0));
            let later = highest(below).fast_max(at(here, 2));
            let found = at(here, 1).cmp_gt(earlier) & at(here, 1).cmp_ge(later);
            for i in set_bits(found.move_mask() as u64) {
                let (left, top, right) = (here[i], here[i + 1], here[i + 2]);
                report(
                    row + tile.first_row - 1,
                    block * LANES + i,
                    0.5 * (right - left) / ((top - left) + (top - right)),
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::{FWHM, Sample, assert_near, gaussian};

    #[test]
    fn a_peak_has_one_maximum_wherever_it_lies_between_two_bands() {
        let sampling = Sampling { samples_rt: 2.0 * FWHM, ..Sampling::default() };
        let border = BAND_ROWS as f64 / 2.0;
        for apex in (-12..=12).map(|quarters| border + f64::from(quarters) / 4.0) {
            let map = Sample::default().xic(500.0, gaussian(apex, 1e5)).record().map;
            let grid = Grid::new(&map, FWHM, &sampling);
            assert_eq!(grid.row_times[BAND_ROWS], border);
            let mut tile = grid.new_tile();
            let maxima: Vec<_> =
                (0..grid.tiles()).flat_map(|at| grid.maxima(at, &mut tile)).collect();
            assert_eq!(maxima.len(), 1, "{apex}");
            assert_near(maxima[0].rt, apex, 0.5);
        }
    }
}
