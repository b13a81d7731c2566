//! mzXML 2.0 to 3.2. A scan's own content comes before the scans nested in it, so a scan is
//! complete when the next one starts.

use std::collections::{HashMap, VecDeque};

use super::binary::{Array, NumberType};
use super::record::{ThermoFilter, window};
use super::{Analyzer, Encoded, Header, Polarity};
use crate::Fault;
use crate::xml::{Element, Handler, malformed, number};

#[derive(Default)]
enum Text {
    #[default]
    Ignored,
    /// With the width of its isolation window.
    PrecursorMz(String, Option<f64>),
    OtherPrecursorMz(String),
    Peaks(Array, String),
}

#[derive(Default)]
pub(super) struct Parser {
    /// An empty nested scan finishes its parent and itself at once.
    pub finished: VecDeque<Encoded>,
    scan: Option<Encoded>,
    count: u32,
    text: Text,
    instrument: String,
    analyzers: HashMap<String, Analyzer>,
    first_analyzer: Option<Analyzer>,
    centroided: Option<bool>,
    /// The open scan's, and the m/z of its precursors so far.
    filter: Option<ThermoFilter>,
    isolated: Vec<f64>,
}

impl Parser {
    fn header(&mut self, scan: &Element) -> Result<Header, Fault> {
        let scan_analyzer = self.analyzers.get(&scan.string("msInstrumentID")?).copied();
        let time = scan.get("retentionTime")?.filter(|text| !text.trim().is_empty());
        let mut header = Header {
            index: self.count,
            id: format!("scan={}", scan.require("num")?.trim()),
            level: scan.number("msLevel")?.unwrap_or(0),
            rt: time.map(|text| duration_seconds(&text)).transpose()?,
            polarity: match scan.get("polarity")?.as_deref().map(str::trim) {
                Some("+") => Some(Polarity::Positive),
                Some("-") => Some(Polarity::Negative),
                _ => None,
            },
            profile: centroided(scan)?.or(self.centroided).map(|centroided| !centroided),
            analyzer: scan_analyzer.or(self.first_analyzer),
            faims_cv: scan.number("compensationVoltage")?,
            scan_window: window(
                scan.number("startMz").unwrap_or(None),
                scan.number("endMz").unwrap_or(None),
            ),
            total_ion_current: scan.number("totIonCurrent").unwrap_or(None),
            injection_time: scan.number("ionInjectionTime").unwrap_or(None),
            ..Header::default()
        };
        let filter = ThermoFilter::read(&scan.string("filterLine")?);
        header.describe_by_filter(filter);
        (self.filter, self.isolated) = (Some(filter), Vec::new());
        Ok(header)
    }

    fn finish_scan(&mut self) {
        if let Some(mut scan) = self.scan.take() {
            scan.header.set_sps(std::mem::take(&mut self.isolated), self.filter);
            self.finished.push_back(scan);
        }
    }

    fn peaks(element: &Element, count: usize) -> Result<Text, Fault> {
        let number_type = match element.get("precision")?.as_deref().map(str::trim) {
            None | Some("32") => NumberType::F32,
            Some("64") => NumberType::F64,
            Some(other) => return Err(Fault::bad_value("precision", other, "32 or 64")),
        };
        let zlib = match element.get("compressionType")?.as_deref().map(str::trim) {
            None | Some("none" | "") => false,
            Some("zlib") => true,
            Some(other) => {
                return Err(Fault::Unsupported(format!("the compression \"{other:.60}\"")));
            }
        };
        match element.string("byteOrder")?.trim() {
            "" | "network" | "big" => {}
            other => return Err(Fault::bad_value("byteOrder", other, "network")),
        }
        // Version 2 has the second name.
        let content = element.get("contentType")?.or(element.get("pairOrder")?);
        let content = content.as_deref().map_or("", str::trim);
        let (content, values) = match content {
            "" | "m/z-int" => ("m/z-int", 2),
            "m/z" | "intensity" | "S/N" | "charge" | "TOF" => (content, 1),
            other => return Err(Fault::Unsupported(format!("the peak layout \"{other:.60}\""))),
        };
        let length = count.saturating_mul(values);
        let array = Array {
            number_type: Some(number_type),
            big_endian: true,
            zlib,
            length,
            ..Array::default()
        };
        Ok(Text::Peaks(array, content.to_owned()))
    }
}

impl Handler for Parser {
    fn start(&mut self, element: &Element) -> Result<(), Fault> {
        match (element.name(), &mut self.scan) {
            ("msInstrument", None) => {
                self.instrument =
                    element.identifier("msInstrumentID")? + &element.identifier("id")?
            }
            ("msMassAnalyzer", None) => {
                if let Some(analyzer) = analyzer(&element.string("value")?) {
                    self.analyzers.insert(self.instrument.clone(), analyzer);
                    self.first_analyzer.get_or_insert(analyzer);
                }
            }
            ("dataProcessing", None) => self.centroided = self.centroided.max(centroided(element)?),
            ("scan", _) => {
                self.finish_scan();
                let header = self.header(element)?;
                let scan = self.scan.insert(Encoded { header, ..Encoded::default() });
                scan.arrays.declared = element.number("peaksCount")?;
                self.count += 1;
            }
            ("precursorMz", Some(Encoded { header, .. })) if header.precursor.mz.is_none() => {
                header.precursor.charge =
                    element.number("precursorCharge")?.filter(|&charge| charge != 0);
                header.precursor.intensity = element.number("precursorIntensity")?;
                header.activation = super::Activation::named(&element.string("activationMethod")?);
                let parent = element.number::<u32>("precursorScanNum").unwrap_or(None);
                header.parent = parent.filter(|&scan| scan > 0).map(|scan| format!("scan={scan}"));
                let width = element.number("windowWideness").unwrap_or(None);
                self.text = Text::PrecursorMz(String::new(), width);
            }
            ("precursorMz", Some(Encoded { header, .. })) if header.level > 2 => {
                self.text = Text::OtherPrecursorMz(String::new())
            }
            ("peaks", Some(Encoded { arrays, .. })) => {
                self.text = Self::peaks(element, arrays.declared.unwrap_or(0))?
            }
            ("peaks", None) => {
                return Err(malformed("<peaks> outside a scan, or after its nested scans"));
            }
            _ => {}
        }
        Ok(())
    }

    fn end(&mut self, name: &str) -> Result<(), Fault> {
        let Some(Encoded { header, arrays }) = &mut self.scan else { return Ok(()) };
        match std::mem::take(&mut self.text) {
            Text::PrecursorMz(text, width) => {
                let mz = number::<f64>("precursorMz", &text)?;
                let edge = |side: f64| mz.zip(width).map(|(mz, width)| mz + side * width / 2.0);
                (header.precursor.mz, header.precursor.isolation) =
                    (mz, window(edge(-1.0), edge(1.0)));
                self.isolated.extend(mz);
            }
            Text::OtherPrecursorMz(text) => {
                self.isolated.extend(number::<f64>("precursorMz", &text)?)
            }
            // The zeros that old writers put in an empty scan need not be in the stated encoding.
            Text::Peaks(array, _)
                if arrays.declared.unwrap_or(0) == 0
                    && array.text.trim().trim_matches(['A', '=']).is_empty() => {}
            Text::Peaks(array, content) => match content.as_str() {
                "m/z-int" => arrays.pairs = Some(array),
                "m/z" => arrays.mz = Some(array),
                "intensity" => arrays.intensity = Some(array),
                _ => {}
            },
            Text::Ignored => {}
        }
        if name == "scan" {
            self.finish_scan();
        }
        Ok(())
    }

    fn text(&mut self) -> Option<&mut String> {
        match &mut self.text {
            Text::Ignored => None,
            Text::PrecursorMz(text, _) | Text::OtherPrecursorMz(text) => Some(text),
            Text::Peaks(array, _) => Some(&mut array.text),
        }
    }

    fn place(&self) -> Option<String> {
        self.scan.as_ref().map(|scan| scan.header.place())
    }
}

fn centroided(element: &Element) -> Result<Option<bool>, Fault> {
    Ok(element.get("centroided")?.map(|value| matches!(value.trim(), "1" | "true")))
}

/// mzXML has no vocabulary, so analyzers are free text.
fn analyzer(text: &str) -> Option<Analyzer> {
    let text = text.to_lowercase();
    let names: [(&[&str], _); 4] = [
        (&["orbitrap", "ftms"], Analyzer::Orbitrap),
        (&["cyclotron", "icr"], Analyzer::Fticr),
        (&["tof", "flight"], Analyzer::Tof),
        (&["quad", "trap", "itms"], Analyzer::Quad),
    ];
    let named = names.into_iter().find(|(words, _)| words.iter().any(|word| text.contains(word)));
    named.map(|(_, analyzer)| analyzer)
}

/// An `xs:duration` such as `PT2M1.5S`.
pub(crate) fn duration_seconds(text: &str) -> Result<f64, Fault> {
    let sum = |mut rest: &str, units: [(char, f64); 3]| {
        let mut total = 0.0;
        for (unit, seconds) in units {
            if let Some((value, after)) = rest.split_once(unit) {
                let value = value.parse::<f64>().ok()?;
                total += if value == 0.0 { 0.0 } else { value * seconds };
                rest = after;
            }
        }
        rest.is_empty().then_some(total)
    };
    let parse = || {
        let text = text.trim();
        let (sign, text) = text.strip_prefix('-').map_or((1.0, text), |rest| (-1.0, rest));
        let text =
            text.strip_prefix('P').filter(|text| !text.is_empty() && !text.ends_with('T'))?;
        let (date, time) = text.split_once('T').unwrap_or((text, ""));
        // Years and months have no length in seconds, so they can only be zero.
        let total = sum(date, [('Y', f64::NAN), ('M', f64::NAN), ('D', 86400.0)])?
            + sum(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?;
        total.is_finite().then_some(sign * total)
    };
    parse().ok_or_else(|| Fault::bad_value("retentionTime", text, "a duration such as PT12.5S"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_in_every_unit() {
        for (text, expected) in [
            ("PT1.5S", 1.5),
            ("PT2M1S", 121.0),
            ("PT1H61S", 3661.0),
            ("P1DT0.5M", 86430.0),
            ("-PT1S", -1.0),
            ("P1D", 86400.0),
            ("P0Y0M0DT0H1M2.5S", 62.5),
        ] {
            assert_eq!(duration_seconds(text).unwrap(), expected);
        }
        assert!(
            ["12.5", "PT5", "PTinfS", "PT1S2M", "P", "PT", "P1M"]
                .iter()
                .all(|text| duration_seconds(text).is_err())
        );
    }
}
