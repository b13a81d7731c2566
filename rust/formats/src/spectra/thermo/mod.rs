//! Thermo's .raw files, through the crate `openreadout-thermo`.
//!
//! The format is reverse-engineered, so a file is read only if it passes the crate's checks and
//! each scan's peaks agree with the totals that the instrument stored for it.

mod peaks;
mod trailer;

use std::fs::File;
use std::io::{BufReader, Read, Seek};
use std::path::Path;
use std::time::SystemTime;

use openreadout_core::model::Severity;
use openreadout_core::reader::Dataset;
use openreadout_thermo as raw;

pub(super) use self::peaks::Packet;
use self::trailer::{Trailer, Trailers};
use super::record::{span, window};
use super::{Activation, Analyzer, Encoded, Filter, Header, Polarity, Precursor};
use crate::Fault;

/// How many scans back the parent of a scan is sought, if the file does not name it. A cycle
/// of a fast instrument has a few hundred.
const MAX_CYCLE_SCANS: usize = 1000;

pub(super) fn starts(head: &[u8]) -> bool {
    head.starts_with(&raw::SIGNATURE)
}

fn refusal(cause: impl ToString) -> Fault {
    Fault::Thermo(cause.to_string())
}

fn damaged(detail: impl std::fmt::Display) -> Fault {
    Fault::DamagedThermo(format!("{:.200}", detail.to_string()))
}

fn from_crate(error: openreadout_core::Error) -> Fault {
    match error {
        openreadout_core::Error::Corrupt { detail, .. } => damaged(detail),
        other => refusal(format!("it cannot be read ({:.200})", other.to_string())),
    }
}

pub(super) struct Parser {
    dataset: raw::ThermoDataset,
    file: File,
    /// The file's length and time of change when it was opened.
    stamp: (u64, Option<SystemTime>),
    trailers: Trailers,
    is_fticr: bool,
    next: usize,
}

impl Parser {
    pub fn open(path: &Path) -> Result<Self, Fault> {
        let mut file = File::open(path).map_err(Fault::Unreadable)?;
        let stamp = stamp(&file)?;
        let mut signature = [0; raw::SIGNATURE.len()];
        if file.read_exact(&mut signature).is_err() || !starts(&signature) {
            return Err(Fault::Wrapped("a compressed Thermo file", "Unpack it first"));
        }
        let mut dataset = raw::ThermoDataset::open(path).map_err(from_crate)?;
        let version = dataset.version();
        if !raw::SUPPORTED_VERSIONS.contains(&version) {
            return Err(refusal(format!(
                "reading its format version, {version}, is not validated"
            )));
        }
        // UV and pressure traces are not read, so their faults do not matter.
        dataset.detectors.clear();
        let findings = dataset.check().map_err(from_crate)?.findings;
        if let Some(finding) = findings.iter().find(|it| it.severity == Severity::Error) {
            return Err(damaged(&finding.message));
        }
        let model = dataset.instrument.as_ref().map(|it| format!("{} {}", it.model, it.model_2));
        let model = model.unwrap_or_default();
        let is_triple =
            |event: &raw::ScanEvent| event.analyzer() == raw::Analyzer::TripleQuadrupole;
        if model.contains("TSQ") || dataset.events.iter().any(|event| is_triple(event)) {
            return Err(refusal("it is from a triple quadrupole, whose scans are not read"));
        }
        let columns = dataset.scan_parameter_header.as_ref();
        let columns = columns.ok_or_else(|| damaged("the scans' parameters cannot be found"))?;
        let mut records = BufReader::new(File::open(path).map_err(Fault::Unreadable)?);
        let start = std::io::SeekFrom::Start(dataset.run_header.streams.scan_parameters);
        records.seek(start).map_err(damaged)?;
        let trailers = Trailers::new(columns, records)?;
        Ok(Self { dataset, file, stamp, trailers, is_fticr: model.contains("LTQ FT"), next: 0 })
    }

    /// When the run began, in UTC if the file has that, and else by the instrument's clock.
    pub fn started(&self) -> Option<String> {
        self.dataset.file_info.utc_time_iso().or_else(|| self.dataset.header.created.iso())
    }

    pub fn place(&self) -> String {
        format!("scan {}", self.dataset.scan_number(self.next.saturating_sub(1)))
    }

    pub fn next(&mut self, filter: &Filter) -> Result<Option<Encoded>, Fault> {
        let at = self.next;
        if at == self.dataset.index.len() {
            let is_unchanged = stamp(&self.file)? == self.stamp;
            return if is_unchanged { Ok(None) } else { Err(damaged("it changed while read")) };
        }
        self.next += 1;
        let trailer = self.trailers.next(self.dataset.events[at].ms_level())?;
        let mut spectrum = Encoded { header: self.header(at, trailer)?, ..Encoded::default() };
        if filter.keeps(&spectrum.header) && filter.wants_points(&spectrum.header) {
            let packet = Packet::read(&mut self.file, &self.dataset, at)?;
            spectrum.header.profile = Some(packet.is_profile);
            spectrum.arrays.packet = Some(packet);
        }
        Ok(Some(spectrum))
    }

    /// The identifier that converters give the scan.
    fn id(scan: u64) -> String {
        format!("controllerType=0 controllerNumber=1 scan={scan}")
    }

    fn header(&self, at: usize, trailer: Trailer) -> Result<Header, Fault> {
        let (event, row) = (&self.dataset.events[at], &self.dataset.index[at]);
        if event.ms_level() == 0 {
            return Err(refusal("its MS level cannot be read"));
        }
        let analyzer = match event.analyzer() {
            raw::Analyzer::FourierTransform if self.is_fticr => Analyzer::Fticr,
            raw::Analyzer::FourierTransform => Analyzer::Orbitrap,
            raw::Analyzer::Astral | raw::Analyzer::TimeOfFlight => Analyzer::Tof,
            _ => Analyzer::Quad,
        };
        let windows = event.scan_ranges.iter().map(|&[low, high]| window(Some(low), Some(high)));
        let mut header = Header {
            index: at as u32,
            id: Self::id(self.dataset.scan_number(at)),
            level: event.ms_level() as u8,
            rt: Some(row.rt_min * 60.0),
            polarity: Polarity::from_name(event.polarity().word()),
            analyzer: Some(analyzer),
            faims_cv: event.faims_cv(),
            scan_window: windows.fold(None, span),
            total_ion_current: Some(row.total_ion_current),
            injection_time: trailer.injection_time,
            resolution: trailer.resolution.filter(|_| analyzer != Analyzer::Quad),
            ..Header::default()
        };
        if let Some(reaction) = event.precursor_reactions().last() {
            let target = reaction.precursor_mz;
            let is_near = |mz: &f64| (mz - target).abs() < raw::dataset::MONOISOTOPIC_MAX_SHIFT;
            // Older instruments have a placeholder for the width in the reaction.
            let half = trailer.isolation_width.unwrap_or(reaction.isolation_width) / 2.0;
            let centre = target + reaction.reaction_values[2];
            header.precursor = Precursor {
                mz: Some(trailer.monoisotopic_mz.filter(is_near).unwrap_or(target)),
                charge: trailer.charge,
                isolation: window(Some(centre - half), Some(centre + half)),
                ..Precursor::default()
            };
            let has = |kind| event.reactions.iter().any(|it| it.activation() == kind);
            let is_last = |kind| reaction.activation() == kind;
            header.activation = Activation {
                trap_collision: is_last(raw::Activation::TrapCollision),
                beam_collision: is_last(raw::Activation::BeamCollision),
                electron_transfer: is_last(raw::Activation::ElectronTransfer)
                    || (header.level == 2 && has(raw::Activation::ElectronTransfer)),
            };
            header.parent = trailer.parent.or_else(|| self.parent(at)).map(Self::id);
            if header.level > 2 {
                header.first_isolation = Some(event.reactions[0].precursor_mz);
                header.sps = if trailer.sps.is_empty() { vec![target] } else { trailer.sps };
            }
        }
        Ok(header)
    }

    /// The last scan of the level above that isolated the same precursor, or for MS2 none.
    fn parent(&self, at: usize) -> Option<u64> {
        let events = &self.dataset.events;
        let first = |at: usize| events[at].precursor_reactions().first().map(|it| it.precursor_mz);
        let is_parent = |&other: &usize| {
            events[other].ms_level() + 1 == events[at].ms_level()
                && events[other].faims_cv() == events[at].faims_cv()
                && events[other].polarity() == events[at].polarity()
                && first(other).is_none_or(|mz| Some(mz) == first(at))
        };
        (0..at).rev().take(MAX_CYCLE_SCANS).find(is_parent).map(|at| self.dataset.scan_number(at))
    }
}

fn stamp(file: &File) -> Result<(u64, Option<SystemTime>), Fault> {
    file.metadata().map(|it| (it.len(), it.modified().ok())).map_err(Fault::Unreadable)
}
