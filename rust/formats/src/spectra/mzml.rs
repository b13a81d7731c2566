//! mzML 1.0 and 1.1.

use std::collections::HashMap;

use super::binary::Array;
use super::record::{ThermoFilter, mass_list, span, window};
use super::terms::{Content, Term};
use super::{Analyzer, Encoded, Filter};
use crate::Fault;
use crate::xml::{Element, Handler, malformed};

/// Each reference repeats a group's terms. Real groups have fewer than ten that matter here.
const MAX_GROUP_TERMS: usize = 100;

/// The element whose parameters are being read.
#[derive(Default)]
enum Scope {
    #[default]
    Elsewhere,
    Group(String),
    Instrument(String),
    Spectrum,
    Precursor,
    /// Of MS3, a precursor after the first that comes from the same spectrum.
    OtherPrecursor,
    /// Products and all other precursors.
    Ignored,
    /// The first precursor's selected ions after its first.
    OtherIon,
    Array,
    Binary,
}

/// What is known of the open spectrum, and not yet in its header.
#[derive(Default)]
struct Pending {
    level: Option<u8>,
    implied_level: Option<u8>,
    is_skipped: bool,
    elution: Option<f64>,
    precursors: usize,
    ions: usize,
    isolation_mz: Option<f64>,
    isolation_offsets: (Option<f64>, Option<f64>),
    /// The m/z of the precursors after the first.
    others: Vec<f64>,
    /// The SPS masses, if a parameter lists them.
    sps: Vec<f64>,
    filter: Option<ThermoFilter>,
    window: (Option<f64>, Option<f64>),
}

#[derive(Default)]
pub(super) struct Parser {
    pub finished: Option<Encoded>,
    /// The arrays of MSn spectra that it does not want are passed over.
    pub filter: Filter,
    pub started: Option<String>,
    scope: Scope,
    groups: HashMap<String, Vec<Term>>,
    analyzers: HashMap<String, Analyzer>,
    default_analyzer: Option<Analyzer>,
    spectrum: Option<Encoded>,
    count: u32,
    default_length: Option<usize>,
    pending: Pending,
    /// The number of values that the open array should have.
    length: Option<usize>,
    array: Array,
    content: Option<Content>,
}

impl Parser {
    fn apply(&mut self, term: Term) -> Result<(), Fault> {
        let Some(Encoded { header, .. }) = &mut self.spectrum else {
            match (&self.scope, term) {
                (Scope::Group(id), term) => {
                    let terms = self.groups.entry(id.clone()).or_default();
                    if terms.len() == MAX_GROUP_TERMS {
                        let what = "the number of terms in a parameter group";
                        return Err(Fault::TooLarge { what, limit: MAX_GROUP_TERMS });
                    }
                    terms.push(term);
                }
                // A hybrid lists its quadrupole too; the better analyzer is the one that records.
                (Scope::Instrument(id), Term::Analyzer(analyzer)) => {
                    let best = self.analyzers.entry(id.clone()).or_insert(analyzer);
                    *best = analyzer.max(*best);
                }
                _ => {}
            }
            return Ok(());
        };
        let (precursor, pending) = (&mut header.precursor, &mut self.pending);
        match (&self.scope, term) {
            (Scope::Spectrum, Term::Level(level)) => pending.level = Some(level),
            (Scope::Spectrum, Term::ImpliedLevel(level)) => pending.implied_level = Some(level),
            (_, Term::NoSampleIons) => pending.is_skipped = true,
            (Scope::Spectrum, Term::Polarity(polarity)) => header.polarity = Some(polarity),
            (Scope::Spectrum, Term::Profile(profile)) => header.profile = Some(profile),
            (Scope::Spectrum, Term::Seconds(rt)) => header.rt = header.rt.or(Some(rt)),
            (Scope::Spectrum, Term::ElutionSeconds(rt)) => pending.elution = Some(rt),
            (Scope::Precursor, Term::FaimsCv(voltage)) => {
                _ = header.faims_cv.get_or_insert(voltage)
            }
            (Scope::Spectrum, Term::FaimsCv(voltage)) => header.faims_cv = Some(voltage),
            (_, Term::Mobility) => header.mobility = true,
            (Scope::Spectrum, Term::WindowLower(mz)) => pending.window.0 = Some(mz),
            (Scope::Spectrum, Term::WindowUpper(mz)) => pending.window.1 = Some(mz),
            (Scope::Spectrum, Term::TotalIonCurrent(sum)) => header.total_ion_current = Some(sum),
            (Scope::Spectrum, Term::Filter(filter)) => {
                header.describe_by_filter(filter);
                pending.filter = Some(filter);
            }
            (Scope::Spectrum, Term::InjectionTime(time)) => header.injection_time = Some(time),
            (Scope::Spectrum, Term::Resolution(power)) => header.resolution = Some(power),
            (Scope::Precursor, Term::IsolationBelow(mz)) => pending.isolation_offsets.0 = Some(mz),
            (Scope::Precursor, Term::IsolationAbove(mz)) => pending.isolation_offsets.1 = Some(mz),
            (Scope::OtherPrecursor, Term::IsolationMz(mz) | Term::SelectedMz(mz)) => {
                pending.others.push(mz)
            }
            // An instrument that found no isotope pattern writes 0.
            (Scope::Precursor, Term::SelectedMz(mz)) if mz > 0.0 => {
                precursor.mz = precursor.mz.or(Some(mz))
            }
            (Scope::Precursor, Term::IsolationMz(mz)) => pending.isolation_mz = Some(mz),
            (Scope::Precursor, Term::Charge(charge)) if charge != 0 => {
                precursor.charge = precursor.charge.or(Some(charge));
            }
            (Scope::Precursor, Term::PrecursorIntensity(value)) => {
                precursor.intensity = Some(value)
            }
            (Scope::Precursor, Term::Activation(kind)) => header.activation.add(kind),
            (Scope::Array, Term::Content(content)) => self.content = Some(content),
            (Scope::Array, term) => _ = term.describe(&mut self.array),
            _ => {}
        }
        Ok(())
    }

    fn analyzer(&self, element: &Element, attribute: &str) -> Result<Option<Analyzer>, Fault> {
        Ok(element.get(attribute)?.and_then(|id| self.analyzers.get(&*id).copied()))
    }

    fn start_precursor(&mut self, element: &Element) -> Result<(), Fault> {
        let Some(Encoded { header, .. }) = &mut self.spectrum else { return Ok(()) };
        let parent = element.get("spectrumRef")?.filter(|id| !id.is_empty());
        self.pending.precursors += 1;
        let is_sibling = parent.is_none() || parent.as_deref() == header.parent.as_deref();
        self.scope = match self.pending.precursors {
            1 => Scope::Precursor,
            _ if is_sibling && self.pending.level > Some(2) => Scope::OtherPrecursor,
            _ => Scope::Ignored,
        };
        if self.pending.precursors == 1 {
            header.parent = parent.map(|id| id.into_owned());
        }
        Ok(())
    }

    fn start_spectrum(&mut self, element: &Element) -> Result<(), Fault> {
        if self.spectrum.is_some() {
            return Err(malformed("another spectrum starts inside it"));
        }
        let Encoded { header, arrays } = self.spectrum.insert(Encoded::default());
        header.index = self.count;
        header.id = element.string("id")?;
        header.analyzer = self.default_analyzer;
        self.count += 1;
        self.default_length = element.number("defaultArrayLength")?;
        arrays.declared = self.default_length;
        (self.scope, self.pending) = (Scope::Spectrum, Pending::default());
        Ok(())
    }
}

impl Handler for Parser {
    fn start(&mut self, element: &Element) -> Result<(), Fault> {
        let listening = !matches!(self.scope, Scope::Elsewhere | Scope::Ignored | Scope::OtherIon);
        match (element.name(), self.spectrum.is_some()) {
            ("cvParam", _) if listening => {
                Term::read(element)?.into_iter().try_for_each(|term| self.apply(term))?
            }
            ("referenceableParamGroupRef", _)
                if listening && !matches!(self.scope, Scope::Group(_)) =>
            {
                let id = element.require("ref")?;
                let missing = || Fault::Missing(format!("the parameter group \"{id:.60}\""));
                for term in self.groups.get(&*id).ok_or_else(missing)?.clone() {
                    self.apply(term)?;
                }
            }
            ("referenceableParamGroup", false) => {
                self.groups.insert(element.identifier("id")?, Vec::new());
                self.scope = Scope::Group(element.identifier("id")?);
            }
            ("instrumentConfiguration", false) => {
                self.scope = Scope::Instrument(element.identifier("id")?)
            }
            ("userParam", true) if self.pending.level > Some(2) => {
                let name = element.get("name")?;
                if name.is_some_and(|name| name.contains("SPS Mass")) {
                    self.pending.sps.extend(mass_list(&element.string("value")?));
                }
            }
            ("run", false) => {
                let started = element.get("startTimeStamp")?.map(|time| time.trim().to_owned());
                let is_time = |c: char| c.is_ascii_digit() || "-T:.+Z".contains(c);
                self.started = started.filter(|it| it.contains('-') && it.chars().all(is_time));
                self.default_analyzer =
                    self.analyzer(element, "defaultInstrumentConfigurationRef")?
            }
            ("spectrum", _) => self.start_spectrum(element)?,
            ("scan", true) => {
                let analyzer = self.analyzer(element, "instrumentConfigurationRef")?;
                if let (Some(spectrum), Some(_)) = (&mut self.spectrum, analyzer) {
                    spectrum.header.analyzer = analyzer;
                }
            }
            ("precursor", true) => self.start_precursor(element)?,
            ("selectedIon", true) if matches!(self.scope, Scope::Precursor) => {
                self.pending.ions += 1;
                if self.pending.ions > 1 {
                    self.scope = Scope::OtherIon;
                }
            }
            ("product", true) => self.scope = Scope::Ignored,
            ("binaryDataArray", true) => {
                self.length = element.number("arrayLength")?.or(self.default_length);
                let length = self.length.unwrap_or(0);
                (self.array, self.content) = (Array { length, ..Array::default() }, None);
                self.scope = Scope::Array;
            }
            ("binary", true) => self.scope = Scope::Binary,
            _ => {}
        }
        Ok(())
    }

    fn end(&mut self, name: &str) -> Result<(), Fault> {
        match (name, &mut self.spectrum) {
            ("referenceableParamGroup" | "instrumentConfiguration", None) => {
                self.scope = Scope::Elsewhere
            }
            ("precursor" | "product", Some(_)) => self.scope = Scope::Spectrum,
            ("scanWindow", Some(Encoded { header, .. })) => {
                let (lower, upper) = std::mem::take(&mut self.pending.window);
                header.scan_window = span(header.scan_window, window(lower, upper));
            }
            ("binary", Some(_)) => self.scope = Scope::Array,
            ("binaryDataArray", Some(Encoded { arrays, .. })) => {
                let array = Some(std::mem::take(&mut self.array));
                match self.content {
                    Some(Content::Mz) => (arrays.mz, arrays.declared) = (array, self.length),
                    Some(Content::Intensity) => arrays.intensity = array,
                    None => {}
                }
                self.scope = Scope::Spectrum;
            }
            ("spectrum", Some(Encoded { header, arrays })) => {
                let pending = std::mem::take(&mut self.pending);
                let level = pending
                    .level
                    .or(pending.implied_level)
                    .or((pending.precursors > 0).then_some(2));
                header.level = level.filter(|_| !pending.is_skipped).unwrap_or(0);
                header.rt = header.rt.or(pending.elution);
                header.precursor.is_window_centre =
                    header.precursor.mz.is_none() && pending.isolation_mz.is_some();
                header.precursor.mz = header.precursor.mz.or(pending.isolation_mz);
                let centre = pending.isolation_mz.or(header.precursor.mz);
                let (below, above) = pending.isolation_offsets;
                header.precursor.isolation = window(
                    centre.zip(below).map(|(centre, below)| centre - below),
                    centre.zip(above).map(|(centre, above)| centre + above),
                );
                if header.level > 2 {
                    let precursors = centre.into_iter().chain(pending.others).collect();
                    let listed = if pending.sps.is_empty() { precursors } else { pending.sps };
                    header.set_sps(listed, pending.filter);
                }
                if header.level == 0 {
                    *arrays = Default::default();
                }
                (self.finished, self.scope) = (self.spectrum.take(), Scope::Elsewhere);
            }
            _ => {}
        }
        Ok(())
    }

    fn text(&mut self) -> Option<&mut String> {
        (matches!(self.scope, Scope::Binary) && !self.skips_text()).then_some(&mut self.array.text)
    }

    fn skips_text(&self) -> bool {
        let is_skipped =
            self.pending.level > Some(1) && !self.filter.wants_fragments(self.count - 1);
        matches!(self.scope, Scope::Binary) && (self.content.is_none() || is_skipped)
    }

    fn place(&self) -> Option<String> {
        self.spectrum.as_ref().map(|spectrum| spectrum.header.place())
    }
}
