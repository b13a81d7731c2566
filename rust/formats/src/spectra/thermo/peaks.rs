//! A scan's peaks, held against the totals that the instrument stored for it.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;

use openreadout_thermo::bytes::Cursor;
use openreadout_thermo::packet::{self, PACKET_HEADER_LEN};
use openreadout_thermo::{self as raw, ScanEvent, ScanIndexEntry};

use super::{damaged, from_crate, refusal};
use crate::Fault;
use crate::limits::MAX_VALUES;

/// The format counts in words of four bytes.
const WORD: usize = 4;
/// Where a packet's header has the length of its profile.
const PROFILE_LENGTH: std::ops::Range<usize> = WORD..2 * WORD;
/// The factor by which a peak or a sum may differ from the stored one. Most instruments agree
/// exactly; an LTQ FT's base peak differs by up to 4%.
const AGREEMENT: f64 = 1.25;
/// The least share of the total ion current that the peaks have. An LTQ FT's have 80%, and files
/// cut by Xcalibur have lost their reference peaks.
const MIN_SHARE: f64 = 0.3;
/// In Th. The base peak lies this near its stored m/z, even between an ion trap's profile points.
const BASE_PEAK_REACH: f64 = 0.5;

/// A scan's bytes, not yet decoded.
pub(crate) struct Packet {
    bytes: Vec<u8>,
    /// Whether it has only a profile, as ion traps record.
    pub is_profile: bool,
    row: ScanIndexEntry,
    event: Arc<ScanEvent>,
}

impl Packet {
    /// A profile that comes with centroids is most of a file, and is passed over.
    pub(super) fn read(
        file: &mut File,
        dataset: &raw::ThermoDataset,
        at: usize,
    ) -> Result<Self, Fault> {
        let (row, event) = (dataset.index[at], dataset.events[at].clone());
        if [raw::WINDOW_RECORD_KIND, raw::PEAK_LIST_KIND].contains(&row.kind_code) {
            return Err(refusal(
                "it has the scans of a quadrupole or of GC-MS, which are not read",
            ));
        }
        let mut append = |bytes: &mut Vec<u8>, start: u64, length: usize| {
            if length > WORD * MAX_VALUES {
                return Err(damaged("the scan is too large"));
            }
            let known = bytes.len();
            bytes.resize(known + length, 0);
            file.seek(SeekFrom::Start(start)).map_err(damaged)?;
            file.read_exact(&mut bytes[known..]).map_err(damaged)
        };
        let (start, mut bytes) = (dataset.scan_extent(at).0, Vec::new());
        append(&mut bytes, start, PACKET_HEADER_LEN)?;
        let header = packet::parse_packet_header(&mut Cursor::new(&bytes, start));
        let header = header.map_err(from_crate)?;
        // An empty list of centroids is a count for each segment.
        let is_profile = header.profile_words > 0 && header.centroid_words <= header.segments();
        let ranges = WORD * header.extra_range_words() as usize;
        if ranges > 0 {
            append(&mut bytes, start + PACKET_HEADER_LEN as u64, ranges)?;
        }
        let (mut next, profile) =
            (start + bytes.len() as u64, WORD * header.profile_words as usize);
        let mut length = WORD * (header.centroid_words as usize + header.descriptor_words as usize);
        if is_profile {
            length += profile;
        } else {
            next += profile as u64;
            bytes[PROFILE_LENGTH].fill(0);
        }
        append(&mut bytes, next, length)?;
        Ok(Self { bytes, is_profile, row, event })
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Without the reference peaks, as Thermo's own library gives them.
    pub fn decode(self) -> Result<(Vec<f64>, Vec<f32>), Fault> {
        let packet = packet::parse_packet(&self.bytes, 0).map_err(from_crate)?;
        if let Some(profile) = &packet.profile {
            let scale = raw::MzScale::from_event(profile.step, &self.event.coefficients);
            let scale = scale.ok_or_else(|| refusal("its profile's m/z cannot be computed"))?;
            let (mz, intensity) = packet::render_profile(profile, scale, &[], &[], true);
            self.verify(mz.iter().copied().zip(intensity.iter().copied()))?;
            return Ok((mz, intensity));
        }
        self.verify(packet.centroids.iter().map(|peak| (peak.mz, peak.intensity)))?;
        let count = packet.centroids.len();
        let mut peaks = (Vec::with_capacity(count), Vec::with_capacity(count));
        let is_reference = |at: usize| {
            packet.descriptors.get(at).is_some_and(|it| it.flags & raw::FLAG_EXCLUDED != 0)
        };
        let kept = packet.centroids.iter().enumerate().filter(|&(at, _)| !is_reference(at));
        peaks.extend(kept.map(|(_, peak)| (peak.mz, peak.intensity)));
        Ok(peaks)
    }

    fn verify(&self, peaks: impl Iterator<Item = (f64, f32)>) -> Result<(), Fault> {
        let ScanIndexEntry { total_ion_current, base_peak_intensity, base_peak_mz, .. } = self.row;
        let (mut sum, mut top, mut base, mut are_numbers) = (0.0, 0f64, 0f64, true);
        for (mz, intensity) in peaks.map(|(mz, intensity)| (mz, f64::from(intensity))) {
            are_numbers &= mz > 0.0 && mz.is_finite() && intensity.is_finite();
            (sum, top) = (sum + intensity, top.max(intensity));
            if (mz - base_peak_mz).abs() <= BASE_PEAK_REACH {
                base = base.max(intensity);
            }
        }
        // A base peak that was cut out with the reference peaks is still in the total.
        let is_whole = match AGREEMENT * base >= base_peak_intensity {
            true => sum >= MIN_SHARE * total_ion_current,
            false => AGREEMENT * (total_ion_current - sum) >= base_peak_intensity,
        };
        // The points of an FT profile add up to several times the total.
        let has_excess = top > AGREEMENT * base_peak_intensity
            || (sum > AGREEMENT * total_ion_current && !self.is_profile);
        if are_numbers && is_whole && !has_excess {
            return Ok(());
        }
        Err(refusal(format!(
            "its peaks do not agree with its stored totals (sum {sum:.3e} against \
             {total_ion_current:.3e}, highest {top:.3e} against {base_peak_intensity:.3e})"
        )))
    }
}
