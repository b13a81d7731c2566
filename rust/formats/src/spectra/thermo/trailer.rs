//! The record of parameters that the instrument keeps for each scan.
//!
//! A record has up to 200 fields. Only those that are used are decoded, which is ten times quicker.

use std::fs::File;
use std::io::{BufReader, Read};

use openreadout_thermo::GenericHeader;
use openreadout_thermo::bytes::Cursor;

use super::damaged;
use crate::Fault;
use crate::spectra::record::mass_list;

/// Real records have a few kB.
const MAX_RECORD_BYTES: usize = 1 << 20;

/// Zero and -1 stand for "none" in the file.
#[derive(Default)]
pub(super) struct Trailer {
    pub monoisotopic_mz: Option<f64>,
    pub charge: Option<i32>,
    pub injection_time: Option<f64>,
    pub resolution: Option<f64>,
    pub isolation_width: Option<f64>,
    pub parent: Option<u64>,
    pub sps: Vec<f64>,
}

#[derive(Clone, Copy)]
enum Field {
    MonoisotopicMz,
    Charge,
    InjectionTime,
    Resolution,
    /// Of scans of this level.
    IsolationWidth(u32),
    Parent,
    Sps,
}

impl Field {
    fn named(label: &str) -> Option<Self> {
        Some(match label.trim_end_matches([':', ' ']).to_ascii_lowercase().as_str() {
            "monoisotopic m/z" => Self::MonoisotopicMz,
            "charge state" => Self::Charge,
            "ion injection time (ms)" => Self::InjectionTime,
            "orbitrap resolution" | "ft resolution" => Self::Resolution,
            "master scan number" => Self::Parent,
            // One list, a list and its continuation, or a field for each mass.
            name if name.starts_with("sps mass") => Self::Sps,
            name => {
                let level = name.strip_prefix("ms")?.strip_suffix(" isolation width")?;
                Self::IsolationWidth(level.parse().ok()?)
            }
        })
    }

    fn applies_to(self, level: u32) -> bool {
        match self {
            Self::InjectionTime | Self::Resolution => true,
            Self::IsolationWidth(own) => own == level,
            Self::Sps => level > 2,
            _ => level > 1,
        }
    }
}

pub(super) struct Trailers {
    /// Each with its offset in the record, and a header of itself alone to decode it by.
    fields: Vec<(Field, usize, GenericHeader)>,
    records: BufReader<File>,
    record: Vec<u8>,
}

impl Trailers {
    /// `records` stands at the first scan's.
    pub fn new(columns: &GenericHeader, records: BufReader<File>) -> Result<Self, Fault> {
        let length = columns.record_len().filter(|&length| length <= MAX_RECORD_BYTES);
        let length = length.ok_or_else(|| damaged("the scans' parameters have no valid layout"))?;
        let (mut fields, mut offset) = (Vec::new(), 0);
        for column in &columns.fields {
            let alone = || GenericHeader { address: 0, fields: vec![column.clone()] };
            fields.extend(Field::named(&column.label).map(|field| (field, offset, alone())));
            offset += column.byte_len().unwrap_or(0);
        }
        Ok(Self { fields, records, record: vec![0; length] })
    }

    pub fn next(&mut self, level: u32) -> Result<Trailer, Fault> {
        self.records.read_exact(&mut self.record).map_err(damaged)?;
        let mut trailer = Trailer::default();
        for (field, offset, column) in self.fields.iter().filter(|it| it.0.applies_to(level)) {
            let decoded = column.decode(&mut Cursor::new(&self.record[*offset..], 0));
            let Some((_, value)) = decoded.map_err(super::from_crate)?.pop() else { continue };
            let number = value.as_f64().filter(|&number| number > 0.0);
            match field {
                Field::MonoisotopicMz => trailer.monoisotopic_mz = number,
                Field::Charge => trailer.charge = number.map(|charge| charge as i32),
                Field::InjectionTime => trailer.injection_time = number,
                Field::Resolution => trailer.resolution = number,
                Field::IsolationWidth(_) => trailer.isolation_width = number,
                Field::Parent => trailer.parent = number.map(|scan| scan as u64),
                Field::Sps => {
                    trailer.sps.extend(mass_list(value.as_str().unwrap_or_default()).chain(number))
                }
            }
        }
        Ok(trailer)
    }
}
