//! A run's ion maps on disk, so that later stages need not parse its file again.
//!
//! The layout is native to the machine: it belongs to the cache, whose entries carry checksums.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::Path;

use bytemuck::Pod;

use crate::axis::MzAxis;
use crate::ion_map::IonMap;
use crate::noise::Noise;
use crate::scan::Channel;
use crate::{Analyzer, Polarity};

pub fn save(path: &Path, maps: &[(IonMap, Noise)]) -> io::Result<()> {
    let out = &mut BufWriter::new(File::create(path)?);
    put(out, &[maps.len() as u64])?;
    for (map, noise) in maps {
        put(out, &[map.channel.polarity as u8, map.axis.analyzer as u8])?;
        put(out, &[map.channel.faims_cv.unwrap_or(f64::NAN), map.axis.coefficient, map.origin])?;
        put(out, &map.rt)?;
        put(out, &map.floor)?;
        put(out, &[map.block_bits])?;
        put(out, &map.block_starts)?;
        put(out, &map.points)?;
        put(out, std::slice::from_ref(noise))?;
    }
    out.flush()
}

pub fn load(path: &Path) -> io::Result<Vec<(IonMap, Noise)>> {
    let file = File::open(path)?;
    let size = file.metadata()?.len();
    let input = &mut BufReader::new(file).take(size);
    let [count] = fixed::<u64, 1>(input)?;
    let map = |_| {
        let ([polarity, analyzer], [faims_cv, coefficient, origin]) =
            (fixed::<u8, 2>(input)?, fixed::<f64, 3>(input)?);
        let polarity = if polarity == Polarity::Positive as u8 {
            Polarity::Positive
        } else {
            Polarity::Negative
        };
        let analyzer =
            Analyzer::ALL.into_iter().find(|&known| known as u8 == analyzer).ok_or_else(damaged)?;
        let rt = get(input)?;
        let map = IonMap {
            channel: Channel {
                polarity,
                faims_cv: Some(faims_cv).filter(|voltage| !voltage.is_nan()),
            },
            axis: MzAxis { analyzer, coefficient },
            origin,
            times: crate::time_index::TimeIndex::new(&rt),
            rt,
            floor: get(input)?,
            block_bits: fixed::<u32, 1>(input)?[0],
            block_starts: get(input)?,
            points: get(input)?,
        };
        Ok((map, fixed::<Noise, 1>(input)?[0]))
    };
    (0..count).map(map).collect()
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
