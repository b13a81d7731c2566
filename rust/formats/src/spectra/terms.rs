//! The PSI-MS vocabulary. Terms are recognised by accession, since their names have changed.

use super::binary::{Array, NumberType};
use super::numpress::Numpress;
use super::record::ThermoFilter;
use super::{Activation, Analyzer, Polarity};
use crate::Fault;
use crate::xml::{Element, number};

/// The terms that matter here.
#[derive(Clone, Debug)]
pub(super) enum Term {
    Level(u8),
    /// The level that a type of spectrum has if none is stated.
    ImpliedLevel(u8),
    /// Light, or a calibrant such as Waters' lock spray, whatever level is stated.
    NoSampleIons,
    Polarity(Polarity),
    Profile(bool),
    Seconds(f64),
    ElutionSeconds(f64),
    FaimsCv(f64),
    Mobility,
    WindowLower(f64),
    WindowUpper(f64),
    TotalIonCurrent(f64),
    Analyzer(Analyzer),
    Filter(ThermoFilter),
    SelectedMz(f64),
    IsolationMz(f64),
    IsolationBelow(f64),
    IsolationAbove(f64),
    InjectionTime(f64),
    Resolution(f64),
    Charge(i32),
    Activation(Activation),
    PrecursorIntensity(f64),
    Content(Content),
    NumberType(NumberType),
    Compression {
        numpress: Option<Numpress>,
        zlib: bool,
    },
    UnknownEncoding(String),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Content {
    Mz,
    Intensity,
}

impl Term {
    pub fn describe(self, array: &mut Array) -> bool {
        match self {
            Self::NumberType(number_type) => array.number_type = Some(number_type),
            Self::Compression { numpress, zlib } => {
                array.numpress = numpress.or(array.numpress);
                array.zlib |= zlib;
            }
            Self::UnknownEncoding(name) => array.unsupported = Some(name),
            _ => return false,
        }
        true
    }

    pub fn read(param: &Element) -> Result<Option<Self>, Fault> {
        let accession = param.get("accession")?.unwrap_or_default();
        let accession = accession.trim_ascii();
        let Some(Ok(code)) = accession.strip_prefix("MS:").map(str::parse::<u32>) else {
            let external = || Self::UnknownEncoding("external data of imzML".to_owned());
            return Ok((accession == "IMS:1000101").then(external));
        };
        let float = |name| number::<f64>(name, &param.get("value")?.unwrap_or_default());
        let compression = |numpress, zlib| Some(Self::Compression { numpress, zlib });
        Ok(match code {
            1000511 => number("the ms level", &param.string("value")?)?.map(Self::Level),
            1000579 | 1000582 => Some(Self::ImpliedLevel(1)),
            1000580 | 1000583 => Some(Self::ImpliedLevel(2)),
            1000617 | 1000620 | 1000804..=1000806 | 1000928 => Some(Self::NoSampleIons),
            1000130 => Some(Self::Polarity(Polarity::Positive)),
            1000129 => Some(Self::Polarity(Polarity::Negative)),
            1000127 => Some(Self::Profile(false)),
            1000128 => Some(Self::Profile(true)),
            1000016 => match float("the scan start time")?.filter(|time| time.is_finite()) {
                Some(time) => Some(Self::Seconds(time * seconds_per_unit(param)?)),
                None => None,
            },
            1000826 => float("the elution time")
                .unwrap_or(None)
                .zip(seconds_per_unit(param).ok())
                .map(|(time, unit)| Self::ElutionSeconds(time * unit)),
            1000285 => float("the total ion current").unwrap_or(None).map(Self::TotalIonCurrent),
            1001581 => float("the FAIMS voltage")?.map(Self::FaimsCv),
            // A drift time, an inverse reduced mobility, and the arrays of either.
            1002476 | 1002815 | 1002477 | 1002816 | 1002893 => Some(Self::Mobility),
            1003006..=1003008 | 1003153..=1003156 => Some(Self::Mobility),
            1000501 => float("the scan window").unwrap_or(None).map(Self::WindowLower),
            1000500 => float("the scan window").unwrap_or(None).map(Self::WindowUpper),
            1000484 => Some(Self::Analyzer(Analyzer::Orbitrap)),
            1000079 => Some(Self::Analyzer(Analyzer::Fticr)),
            1000084 | 1003379 => Some(Self::Analyzer(Analyzer::Tof)),
            1000078 | 1000081..=1000083 | 1000264 | 1000291 => Some(Self::Analyzer(Analyzer::Quad)),
            1000512 => param.get("value")?.map(|text| Self::Filter(ThermoFilter::read(&text))),
            1000744 | 1000040 | 1002234 => float("the selected ion m/z")?.map(Self::SelectedMz),
            1000827 => float("the isolation window target")?.map(Self::IsolationMz),
            1000828 => float("the isolation window").unwrap_or(None).map(Self::IsolationBelow),
            1000829 => float("the isolation window").unwrap_or(None).map(Self::IsolationAbove),
            1000927 => float("the injection time").unwrap_or(None).map(|time| {
                Self::InjectionTime(time * seconds_per_unit(param).map_or(1.0, |s| 1e3 * s))
            }),
            1000800 | 1000011 => float("the resolution").unwrap_or(None).map(Self::Resolution),
            1000041 => float("the charge state")?.map(|charge| Self::Charge(charge as i32)),
            1000133 | 1002472 | 1002679 => Some(Self::Activation(Activation::named("CID"))),
            1000422 | 1002481 | 1002678 => Some(Self::Activation(Activation::named("HCD"))),
            1000598 | 1000250 => Some(Self::Activation(Activation::named("ETD"))),
            1002631 => Some(Self::Activation(Activation::named("EThcD"))),
            1003182 => Some(Self::Activation(Activation::named("ETciD"))),
            1000042 => float("the precursor intensity")?.map(Self::PrecursorIntensity),
            1000514 => Some(Self::Content(Content::Mz)),
            1000515 => Some(Self::Content(Content::Intensity)),
            1000521 => Some(Self::NumberType(NumberType::F32)),
            1000523 => Some(Self::NumberType(NumberType::F64)),
            1000519 => Some(Self::NumberType(NumberType::I32)),
            1000522 => Some(Self::NumberType(NumberType::I64)),
            1000576 => compression(None, false),
            // Truncation only zeroes low bits, and needs no undoing.
            1000574 | 1003088 => compression(None, true),
            1002312 | 1002746 => compression(Some(Numpress::Linear), code == 1002746),
            1002313 | 1002747 => compression(Some(Numpress::PositiveInteger), code == 1002747),
            1002314 | 1002748 => compression(Some(Numpress::ShortLoggedFloat), code == 1002748),
            // Half floats, text, prediction schemes, the zstd family, and grid encoding.
            1000520 | 1001479 | 1003089 | 1003090 | 1003780..=1003785 | 1003826 => {
                let name = param.get("name")?.filter(|name| !name.is_empty());
                Some(Self::UnknownEncoding(format!(
                    "{:.100}",
                    name.as_deref().unwrap_or(accession)
                )))
            }
            _ => None,
        })
    }
}

/// Whether the parameter says how an array is encoded; if so, `array` is told.
pub(crate) fn describes_encoding(param: &Element, array: &mut Array) -> Result<bool, Fault> {
    Ok(Term::read(param)?.is_some_and(|term| term.describe(array)))
}

pub(crate) fn seconds_per_unit(param: &Element) -> Result<f64, Fault> {
    let accession = param.get("unitAccession")?.unwrap_or_default();
    let name = param.get("unitName")?.unwrap_or_default();
    let (accession, name) = (accession.trim_ascii(), name.trim_ascii());
    let by_accession = match accession {
        "UO:0000010" | "MS:1000039" => Some(1.0),
        "UO:0000031" | "MS:1000038" => Some(60.0),
        "UO:0000028" => Some(0.001),
        "UO:0000032" => Some(3600.0),
        _ => None,
    };
    let by_name = [("second", 1.0), ("minute", 60.0), ("millisecond", 0.001), ("hour", 3600.0)]
        .into_iter()
        .find(|(unit, _)| name.strip_suffix('s').unwrap_or(name).eq_ignore_ascii_case(unit))
        .map(|(_, seconds)| seconds);
    let bad = |expected| {
        Fault::bad_value("the time unit", format!("{accession} {name}").trim(), expected)
    };
    match (by_accession, by_name) {
        (Some(one), Some(other)) if one != other => Err(bad("the same unit by accession and name")),
        (Some(seconds), _) | (_, Some(seconds)) => Ok(seconds),
        _ if accession.is_empty() && name.is_empty() => {
            Err(Fault::Missing("the unit of the scan start time".to_owned()))
        }
        _ => Err(bad("a unit of time")),
    }
}
