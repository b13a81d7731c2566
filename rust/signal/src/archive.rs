//! A run's ion maps on disk, so that later stages need not parse its file again.
//!
//! A point takes five bytes: its offset in its strip, how many scans it lies after the point before
//! it, and its intensity to 22 bits of the map's range. That is within 8 millionths for any
//! real run, and keeps counts up to 260,000 whole. The index is built again on loading.
//!
//! Other numbers are native to the machine: the file belongs to the cache, whose entries carry
//! checksums.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::Path;

use bytemuck::Pod;

use crate::axis::MzAxis;
use crate::ion_map::{IonMap, OFFSET_BITS};
use crate::lanes::select;
use crate::noise::Noise;
use crate::scan::Channel;
use crate::time_index::TimeIndex;
use crate::{Analyzer, Polarity};

const LAYOUT: u64 = u64::from_le_bytes(*b"mzloom 2");

/// The step in scans that stands for any other, whose scan is then listed apart.
const FAR: u32 = (1 << STEP_BITS) - 1;
const STEP_BITS: u32 = 6;
const PLACE_BITS: u32 = OFFSET_BITS + STEP_BITS;
const INTENSITY_BITS: u32 = 8 * size_of::<Record>() as u32 - PLACE_BITS;
/// The points that are read at a time, which stay in the processor's cache.
const CHUNK_POINTS: usize = 1 << 14;
type Record = [u8; 5];

pub fn save(path: &Path, maps: &[(IonMap, Noise)]) -> io::Result<()> {
    let out = &mut BufWriter::new(File::create(path)?);
    out.write_all(bytemuck::cast_slice(&[LAYOUT, maps.len() as u64]))?;
    for (map, noise) in maps {
        put(out, &[map.channel.polarity as u8, map.axis.analyzer as u8])?;
        put(out, &[map.channel.faims_cv.unwrap_or(f64::NAN), map.axis.coefficient, map.origin])?;
        put(out, &map.rt)?;
        put(out, &map.floor)?;
        put(out, &[map.block_bits])?;
        put_points(out, map)?;
        put(out, std::slice::from_ref(noise))?;
    }
    out.flush()
}

pub fn load(path: &Path) -> io::Result<Vec<(IonMap, Noise)>> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    let input = &mut BufReader::new(file).take(size);
    let mut head = [0u64; 2];
    input.read_exact(bytemuck::cast_slice_mut(&mut head))?;
    let [LAYOUT, count] = head else { return Err(damaged()) };
    let map = |_| {
        let mut map = get_empty_map(input)?;
        get_points(input, &mut map)?;
        Ok((map, fixed::<Noise, 1>(input)?[0]))
    };
    (0..count).map(map).collect()
}

fn get_empty_map(input: &mut io::Take<impl Read>) -> io::Result<IonMap> {
    let ([polarity, analyzer], [faims_cv, coefficient, origin]) =
        (fixed::<u8, 2>(input)?, fixed::<f64, 3>(input)?);
    let is_positive = polarity == Polarity::Positive as u8;
    let analyzer =
        Analyzer::ALL.into_iter().find(|&known| known as u8 == analyzer).ok_or_else(damaged)?;
    let rt = get(input)?;
    Ok(IonMap {
        channel: Channel {
            polarity: if is_positive { Polarity::Positive } else { Polarity::Negative },
            faims_cv: Some(faims_cv).filter(|voltage| !voltage.is_nan()),
        },
        axis: MzAxis { analyzer, coefficient },
        origin,
        times: TimeIndex::new(&rt),
        rt,
        floor: get(input)?,
        block_bits: fixed::<u32, 1>(input)?[0],
        block_starts: Vec::new(),
        keys: Vec::new(),
        intensities: Vec::new(),
    })
}

/// The bits of positive floats rise with their values, so the range from `lowest` up is cut into
/// steps of `1 << shift`.
fn intensity_scale(intensities: &[f32]) -> [u32; 2] {
    let bits = || intensities.iter().map(|intensity| intensity.to_bits());
    let (lowest, highest) = (bits().min().unwrap_or(0), bits().max().unwrap_or(0));
    let fits = |&shift: &u32| (highest >> shift) - (lowest >> shift) < 1 << INTENSITY_BITS;
    let shift = (0..u32::BITS - INTENSITY_BITS).find(fits).unwrap_or(u32::BITS - INTENSITY_BITS);
    [lowest >> shift, shift]
}

/// So that a map gives the same results before it is saved as after it is loaded.
pub(crate) fn round_as_saved(map: &mut IonMap) {
    let [_, shift] = intensity_scale(&map.intensities);
    for intensity in &mut map.intensities {
        *intensity = f32::from_bits(intensity.to_bits() >> shift << shift);
    }
}

fn put_points(out: &mut impl Write, map: &IonMap) -> io::Result<()> {
    let scans = || map.keys.iter().map(|key| key >> OFFSET_BITS);
    let steps = || scans().zip([0].into_iter().chain(scans())).map(|(a, b)| (a, a.wrapping_sub(b)));
    let counts: Vec<_> = (0..map.strips()).map(|at| map.points_in_strip(at) as u32).collect();
    put(out, &counts)?;
    put(out, &steps().filter(|step| step.1 >= FAR).map(|step| step.0).collect::<Vec<_>>())?;
    let [lowest, shift] = intensity_scale(&map.intensities);
    put(out, &[lowest, shift])?;
    let (mut records, mut last) = (Vec::with_capacity(CHUNK_POINTS), 0);
    for (keys, intensities) in
        map.keys.chunks(CHUNK_POINTS).zip(map.intensities.chunks(CHUNK_POINTS))
    {
        records.clear();
        records.extend(keys.iter().zip(intensities).map(|(key, intensity)| -> Record {
            let scan = key >> OFFSET_BITS;
            let step = scan.wrapping_sub(std::mem::replace(&mut last, scan)).min(FAR);
            let place = step << OFFSET_BITS | (key % (1 << OFFSET_BITS));
            let intensity = u64::from((intensity.to_bits() >> shift) - lowest);
            let [a, b, c, d, e, ..] = (intensity << PLACE_BITS | u64::from(place)).to_le_bytes();
            [a, b, c, d, e]
        }));
        out.write_all(records.as_flattened())?;
    }
    Ok(())
}

fn get_points(input: &mut io::Take<impl Read>, map: &mut IonMap) -> io::Result<()> {
    let (counts, far_scans) = (get::<u32>(input)?, get::<u32>(input)?);
    let [lowest, shift] = fixed::<u32, 2>(input)?;
    let total: u64 = counts.iter().copied().map(u64::from).sum();
    if total > input.limit() / size_of::<Record>() as u64 || shift.max(map.block_bits) >= u32::BITS
    {
        return Err(damaged());
    }
    map.keys.reserve_exact(total as usize);
    map.intensities.reserve_exact(total as usize);
    let mut records = vec![Record::default(); CHUNK_POINTS];
    let (mut scan, mut far, mut last_scan) = (0u32, 0, 0);
    while let left @ 1.. = total as usize - map.keys.len() {
        let records = &mut records[..left.min(CHUNK_POINTS)];
        input.read_exact(records.as_flattened_mut())?;
        map.intensities.extend(records.iter().map(|&[_, high @ ..]| {
            let steps = u32::from_le_bytes(high) >> (u32::BITS - INTENSITY_BITS);
            f32::from_bits(steps.wrapping_add(lowest) << shift)
        }));
        map.keys.extend(records.iter().map(|&[low @ .., _]| {
            let place = u32::from_le_bytes(low) % (1 << PLACE_BITS);
            let (step, listed) = (place >> OFFSET_BITS, far_scans.get(far).map_or(0, |&scan| scan));
            scan = select(step == FAR, listed, scan.wrapping_add(step));
            (far, last_scan) = (far + usize::from(step == FAR), last_scan.max(scan));
            scan << OFFSET_BITS | (place % (1 << OFFSET_BITS))
        }));
    }
    if far != far_scans.len() || (total > 0 && last_scan as usize >= map.rt.len()) {
        return Err(damaged());
    }
    map.index_strips(counts.iter().map(|&count| count as usize));
    Ok(())
}

fn put<T: Pod>(out: &mut impl Write, values: &[T]) -> io::Result<()> {
    out.write_all(&(values.len() as u64).to_le_bytes())?;
    out.write_all(bytemuck::cast_slice(values))
}

fn get<T: Pod>(input: &mut io::Take<impl Read>) -> io::Result<Vec<T>> {
    let mut count = [0; 8];
    input.read_exact(&mut count)?;
    let count = u64::from_le_bytes(count);
    if count > input.limit() / size_of::<T>() as u64 {
        return Err(damaged());
    }
    let mut values = bytemuck::zeroed_vec(count as usize);
    input.read_exact(bytemuck::cast_slice_mut(&mut values))?;
    Ok(values)
}

fn fixed<T: Pod, const N: usize>(input: &mut io::Take<impl Read>) -> io::Result<[T; N]> {
    get(input)?.try_into().map_err(|_| damaged())
}

fn damaged() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the cached centroids are damaged")
}

#[cfg(test)]
mod tests;
