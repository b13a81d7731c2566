//! Binary arrays: base64, then zlib, then MS-Numpress or plain numbers.

use std::cell::RefCell;
use std::ops::RangeInclusive;

use libdeflater::{DecompressionError, Decompressor};

use super::numpress::Numpress;
use crate::Fault;
use crate::limits::MAX_VALUES;

/// The longest array, in doubles.
const MAX_ARRAY_BYTES: usize = 8 * MAX_VALUES;
/// Doubles read as singles give m/z values below this range, and singles read as doubles above it.
const PLAUSIBLE_MZ: RangeInclusive<f64> = 8.0..=1e7;
/// Deflate cannot expand data by more than this, so a larger declared length is wrong.
const MAX_INFLATION: usize = 1032;
/// A buffer that is too small grows by this factor, so that few attempts start over.
const BUFFER_GROWTH: usize = 4;
/// Plain numbers do not pass for a zlib stream through so many bytes of output.
const ZLIB_CHECK_BYTES: usize = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NumberType {
    F32,
    F64,
    I32,
    I64,
}

#[derive(Debug, Default)]
pub(crate) struct Array {
    pub text: String,
    pub number_type: Option<NumberType>,
    pub big_endian: bool,
    pub zlib: bool,
    pub numpress: Option<Numpress>,
    /// An encoding that this reader does not know.
    pub unsupported: Option<String>,
    /// The number of values that the file declares; only a hint for the buffer's size.
    pub length: usize,
}

#[derive(Default)]
pub(super) struct Arrays {
    pub mz: Option<Array>,
    pub intensity: Option<Array>,
    /// m/z and intensity in turn, as in mzXML.
    pub pairs: Option<Array>,
    /// Numbers already, as in MGF.
    pub plain: Option<(Vec<f64>, Vec<f32>)>,
    pub packet: Option<super::thermo::Packet>,
    /// The number of points that the file declares.
    pub declared: Option<usize>,
}

impl Arrays {
    pub fn text_len(&self) -> usize {
        [&self.mz, &self.intensity, &self.pairs]
            .into_iter()
            .flatten()
            .map(|array| array.text.len())
            .sum::<usize>()
            + self.plain.as_ref().map_or(0, |(mz, _)| size_of_val(&mz[..]))
            + self.packet.as_ref().map_or(0, |packet| packet.len())
    }

    /// A wrong count is harmless if it is only stale: nothing can have been cut off, and the m/z
    /// values are not the nonsense that a misstated precision or compression gives.
    pub fn decode(self) -> Result<(Vec<f64>, Vec<f32>), Fault> {
        if let Some(packet) = self.packet {
            return packet.decode();
        }
        let declared = self.declared;
        let checksummed = self.pairs.as_ref().or(self.mz.as_ref()).is_some_and(|array| array.zlib);
        let (mz, intensity) = self.points()?;
        let Some(declared) = declared.filter(|&declared| declared != mz.len()) else {
            return Ok((mz, intensity));
        };
        let cause = if declared == 0 && mz.iter().all(|&mz| mz == 0.0) {
            // Old writers fill an empty scan with one pair of zeros.
            return Ok(Default::default());
        } else if !mz.iter().all(|mz| PLAUSIBLE_MZ.contains(mz)) {
            "its precision or compression is misstated"
        } else if mz.is_empty() || (mz.len() < declared && !checksummed) {
            "some are lost"
        } else {
            return Ok((mz, intensity));
        };
        Err(damaged(format!("{declared} points are declared but {} found, so {cause}", mz.len())))
    }

    fn points(self) -> Result<(Vec<f64>, Vec<f32>), Fault> {
        if let Some(points) = self.plain {
            return Ok(points);
        }
        if let Some(pairs) = self.pairs {
            let values = pairs.decode(|value| value)?;
            let (pairs, []) = values.as_chunks() else {
                return Err(damaged("its last m/z has no intensity"));
            };
            return Ok(pairs.iter().map(|&[mz, intensity]| (mz, intensity as f32)).unzip());
        }
        let mz = self.mz.unwrap_or_default().decode(|value| value)?;
        let intensity = self.intensity.unwrap_or_default().decode(|value| value as f32)?;
        let (positions, heights) = (mz.len(), intensity.len());
        if positions != heights {
            let double = positions == 2 * heights || heights == 2 * positions;
            let hint = if double { ", so a precision may be misstated" } else { "" };
            return Err(damaged(format!("{positions} m/z values but {heights} intensities{hint}")));
        }
        Ok((mz, intensity))
    }
}

thread_local! {
    static INFLATER: RefCell<(Decompressor, Vec<u8>)> = RefCell::new((Decompressor::new(), Vec::new()));
}

impl Array {
    pub fn decode<T>(mut self, cast: impl Fn(f64) -> T) -> Result<Vec<T>, Fault> {
        if let Some(name) = self.unsupported {
            return Err(Fault::Unsupported(format!("\"{name}\"")));
        }
        let text = std::mem::take(&mut self.text);
        // The slower, forgiving decoder skips white space, which some writers put inside the text.
        let strict = base64_simd::STANDARD.decode_to_vec(&text);
        let bytes = strict.or_else(|_| base64_simd::forgiving_decode_to_vec(text.as_bytes()));
        let bytes = &bytes.map_err(|_| damaged("it is not valid base64"))?;
        if bytes.is_empty() || !self.zlib {
            return self.numbers(bytes, cast);
        }
        INFLATER.with_borrow_mut(|(inflater, buffer)| {
            let size = inflate(inflater, bytes, self.length.saturating_mul(8), buffer)?;
            self.numbers(&buffer[..size], cast)
        })
    }

    fn numbers<T>(&self, bytes: &[u8], cast: impl Fn(f64) -> T) -> Result<Vec<T>, Fault> {
        if bytes.is_empty() {
            return Ok(Vec::new());
        }
        if let Some(numpress) = self.numpress {
            return Ok(numpress.decode(bytes)?.into_iter().map(cast).collect());
        }
        let missing = || Fault::Missing("the precision of a binary array".to_owned());
        let values = match (self.number_type.ok_or_else(missing)?, self.big_endian) {
            (NumberType::F32, false) => words(bytes, |word| cast(f32::from_le_bytes(word).into())),
            (NumberType::F64, false) => words(bytes, |word| cast(f64::from_le_bytes(word))),
            (NumberType::F32, true) => words(bytes, |word| cast(f32::from_be_bytes(word).into())),
            (NumberType::F64, true) => words(bytes, |word| cast(f64::from_be_bytes(word))),
            (NumberType::I32, _) => words(bytes, |word| cast(i32::from_le_bytes(word).into())),
            (NumberType::I64, _) => words(bytes, |word| cast(i64::from_le_bytes(word) as f64)),
        };
        let fits = values.as_ref().is_ok_and(|values| [0, values.len()].contains(&self.length));
        if !fits && !self.zlib && is_deflated(bytes) {
            return Err(damaged("it is zlib-compressed but does not say so"));
        }
        values
    }
}

/// Plain numbers start with a zlib header now and then, but do not go on as a valid stream.
fn is_deflated(bytes: &[u8]) -> bool {
    matches!(bytes, [0x78, 0x01 | 0x5e | 0x9c | 0xda, ..])
        && Decompressor::new().zlib_decompress(bytes, &mut [0; ZLIB_CHECK_BYTES])
            != Err(DecompressionError::BadData)
}

fn words<const N: usize, T>(bytes: &[u8], read: impl Fn([u8; N]) -> T) -> Result<Vec<T>, Fault> {
    let (words, []) = bytes.as_chunks() else {
        return Err(damaged(format!(
            "{} bytes are no whole number of {N}-byte values",
            bytes.len()
        )));
    };
    Ok(words.iter().map(|word| read(*word)).collect())
}

/// Inflate into `buffer`, growing it if `hint` is too small, and return the number of bytes.
fn inflate(
    inflater: &mut Decompressor,
    bytes: &[u8],
    hint: usize,
    buffer: &mut Vec<u8>,
) -> Result<usize, Fault> {
    let mut size = hint.clamp(bytes.len(), bytes.len() * MAX_INFLATION).min(MAX_ARRAY_BYTES);
    loop {
        if buffer.len() < size {
            buffer.resize(size, 0);
        }
        match inflater.zlib_decompress(bytes, buffer) {
            Ok(size) => return Ok(size),
            Err(DecompressionError::BadData) => return Err(damaged("its zlib data is corrupt")),
            Err(DecompressionError::InsufficientSpace) if buffer.len() < MAX_ARRAY_BYTES => {
                size = (buffer.len() * BUFFER_GROWTH).min(MAX_ARRAY_BYTES);
            }
            Err(DecompressionError::InsufficientSpace) => {
                *buffer = Vec::new();
                return Err(Fault::TooLarge {
                    what: "an array's size in bytes",
                    limit: MAX_ARRAY_BYTES,
                });
            }
        }
    }
}

fn damaged(cause: impl Into<String>) -> Fault {
    Fault::DamagedArray(cause.into())
}
