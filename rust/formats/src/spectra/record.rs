//! A spectrum as the rest of the program sees it, whichever format it came from.

use std::ops::RangeInclusive;

/// In Th. An ion trap's readings of one ion differ by less.
const SAME_ION: f64 = 0.1;
/// Instruments isolate up to 20 fragments together.
const MAX_SPS: usize = 100;
/// A sample has the first spectra, for a short file, and then one at a prime stride, which does not
/// lock onto the cycle.
const SAMPLED_HEAD: u32 = 50;
const SAMPLING_STRIDE: u32 = 41;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Polarity {
    Positive,
    Negative,
}

impl Polarity {
    pub fn name(self) -> &'static str {
        match self {
            Self::Positive => "positive",
            Self::Negative => "negative",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Positive, Self::Negative].into_iter().find(|polarity| polarity.name() == name)
    }
}

/// Analyzers by how their peak width grows with m/z. Ion traps count as `Quad`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Analyzer {
    Quad,
    Tof,
    Fticr,
    Orbitrap,
}

impl Analyzer {
    pub const ALL: [Self; 4] = [Self::Quad, Self::Tof, Self::Fticr, Self::Orbitrap];

    pub fn name(self) -> &'static str {
        match self {
            Self::Quad => "quad",
            Self::Tof => "tof",
            Self::Fticr => "fticr",
            Self::Orbitrap => "orbitrap",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|analyzer| analyzer.name() == name)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Precursor {
    /// The selected ion, or the isolation window's centre if the file names no ion.
    pub mz: Option<f64>,
    pub is_window_centre: bool,
    pub charge: Option<i32>,
    pub intensity: Option<f64>,
    /// The lowest and highest m/z that were isolated.
    pub isolation: Option<(f64, f64)>,
}

/// How a precursor was fragmented. Electron transfer may be followed by collisions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activation {
    pub trap_collision: bool,
    pub beam_collision: bool,
    pub electron_transfer: bool,
}

impl Activation {
    /// From names such as `HCD`, `ETD+SA` or `EThcD`.
    pub(super) fn named(name: &str) -> Self {
        let name = name.to_ascii_uppercase();
        Self {
            trap_collision: name.contains("CID"),
            beam_collision: name.contains("HCD") || name.contains("+SA"),
            electron_transfer: name.starts_with("ET") || name.starts_with("EC"),
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.trap_collision |= other.trap_collision;
        self.beam_collision |= other.beam_collision;
        self.electron_transfer |= other.electron_transfer;
    }

    /// In the PSI-MS vocabulary.
    pub(super) fn terms(self) -> impl Iterator<Item = (u32, &'static str)> {
        let all = [
            (self.electron_transfer, (1000598, "electron transfer dissociation")),
            (self.beam_collision, (1000422, "beam-type collision-induced dissociation")),
            (self.trap_collision, (1000133, "collision-induced dissociation")),
        ];
        all.into_iter().filter_map(|(applies, term)| applies.then_some(term))
    }
}

/// What the file says about a spectrum. `None` is "not stated".
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Header {
    /// Position in the file, from 0.
    pub index: u32,
    pub id: String,
    /// MGF states it apart from the identifier.
    pub scan: Option<u32>,
    /// 0 for what is not a mass spectrum, such as a UV trace.
    pub level: u8,
    /// Seconds.
    pub rt: Option<f64>,
    pub polarity: Option<Polarity>,
    pub profile: Option<bool>,
    pub analyzer: Option<Analyzer>,
    pub faims_cv: Option<f64>,
    /// Whether it has an ion-mobility array, or states a drift time or inverse reduced mobility.
    pub mobility: bool,
    /// The lowest and highest m/z that the instrument was set to scan.
    pub scan_window: Option<(f64, f64)>,
    pub total_ion_current: Option<f64>,
    /// Milliseconds.
    pub injection_time: Option<f64>,
    /// The resolving power that the scan was set to.
    pub resolution: Option<f64>,
    pub precursor: Precursor,
    pub activation: Activation,
    /// The identifier of the spectrum that the precursor was chosen from.
    pub parent: Option<String>,
    /// Of MS3: the m/z that its MS2 isolated, and those of the fragments that it isolated together.
    pub first_isolation: Option<f64>,
    pub sps: Vec<f64>,
}

impl Header {
    pub(super) fn place(&self) -> String {
        format!("spectrum \"{:.200}\"", self.id)
    }

    /// NaN or an infinity states nothing, and nor does a precursor of 0.
    pub(super) fn tidy(&mut self) {
        let Self { rt, faims_cv, total_ion_current, precursor, .. } = self;
        for value in [rt, faims_cv, total_ion_current, &mut precursor.intensity] {
            *value = value.filter(|value| value.is_finite());
        }
        for value in [&mut precursor.mz, &mut self.injection_time, &mut self.resolution] {
            *value = value.filter(|&value| value > 0.0 && value.is_finite());
        }
    }

    /// A Thermo filter string, such as `ITMS + c NSI cv=-45.00 Full ms`, names the analyzer of its
    /// own scan. Older converters state the FAIMS voltage nowhere else.
    pub(super) fn describe_by_filter(&mut self, filter: ThermoFilter) {
        self.analyzer = filter.ion_trap.then_some(Analyzer::Quad).or(self.analyzer);
        self.faims_cv = self.faims_cv.or(filter.faims_cv);
    }

    /// Of the m/z values that a converter lists as precursors of an MS3 spectrum, keep the
    /// fragments. Some list the peptide too, and some only that.
    pub(super) fn set_sps(&mut self, mut listed: Vec<f64>, filter: Option<ThermoFilter>) {
        if self.level < 3 {
            return;
        }
        match filter.and_then(|filter| filter.stages) {
            Some((peptide, fragment)) => {
                self.first_isolation = Some(peptide);
                listed.retain(|mz| (mz - peptide).abs() > SAME_ION);
                listed.extend(listed.is_empty().then_some(fragment));
            }
            None if listed.len() == 1 => listed.clear(),
            None => {}
        }
        for mz in listed {
            if self.sps.len() < MAX_SPS && self.sps.iter().all(|it| (it - mz).abs() > SAME_ION) {
                self.sps.push(mz);
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct ThermoFilter {
    ion_trap: bool,
    faims_cv: Option<f64>,
    /// The m/z of the first and the last isolation, if there were several.
    stages: Option<(f64, f64)>,
}

impl ThermoFilter {
    pub fn read(text: &str) -> Self {
        let voltage = text.split(' ').find_map(|word| word.strip_prefix("cv=")?.parse().ok());
        let mut isolated = text.split(' ').filter_map(|word| word.split_once('@')?.0.parse().ok());
        let stages = isolated.next().zip(isolated.next_back());
        Self { ion_trap: text.starts_with("ITMS"), faims_cv: voltage, stages }
    }
}

/// The m/z values of a text such as "428.18,529.3,0".
pub(super) fn mass_list(text: &str) -> impl Iterator<Item = f64> {
    let numbers = text.split([',', ' ']).filter_map(|number| number.parse::<f64>().ok());
    numbers.filter(|&mz| mz > 0.0 && mz.is_finite())
}

/// A scan window, unless a limit is missing or a placeholder such as 0 to 0.
pub(super) fn window(lower: Option<f64>, upper: Option<f64>) -> Option<(f64, f64)> {
    lower.zip(upper).filter(|&(lower, upper)| 0.0 <= lower && lower < upper && upper.is_finite())
}

pub(super) fn span(a: Option<(f64, f64)>, b: Option<(f64, f64)>) -> Option<(f64, f64)> {
    a.into_iter().chain(b).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
}

/// Points in ascending m/z.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Spectrum {
    pub header: Header,
    pub mz: Vec<f64>,
    pub intensity: Vec<f32>,
}

impl Spectrum {
    /// Drop points that are not numbers, sort by m/z and cut MS1 spectra to the filter's range.
    pub(super) fn tidy(mut self, filter: &Filter) -> Self {
        // Folds without an early exit vectorise; almost every spectrum passes.
        let sorted = self.mz.windows(2).fold(true, |all, pair| all & (pair[0] <= pair[1]));
        let finite = self.intensity.iter().fold(true, |all, value| all & value.is_finite());
        let mut ends = self.mz.first().into_iter().chain(self.mz.last());
        if !(sorted && finite && ends.all(|mz| mz.is_finite())) {
            let mut points: Vec<_> = self.mz.into_iter().zip(self.intensity).collect();
            points.retain(|(mz, intensity)| mz.is_finite() && intensity.is_finite());
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            (self.mz, self.intensity) = points.into_iter().unzip();
        }
        if self.header.level == 1 {
            let end = self.mz.partition_point(|mz| mz <= filter.mz.end());
            let start = self.mz.partition_point(|mz| mz < filter.mz.start()).min(end);
            self.mz.truncate(end);
            self.mz.drain(..start);
            self.intensity.truncate(end);
            self.intensity.drain(..start);
        }
        self
    }
}

/// Which spectra and points to read. A spectrum that does not state a property passes its test.
#[derive(Clone, Debug)]
pub struct Filter {
    /// Applies to the points of MS1 spectra.
    pub mz: RangeInclusive<f64>,
    pub rt: RangeInclusive<f64>,
    pub polarity: Option<Polarity>,
    /// Whether to decode the arrays of MSn spectra, or give only their headers.
    pub fragments: bool,
    /// The same for MS1 spectra.
    pub surveys: bool,
    /// Whether to decode a sample of the MSn spectra even if `fragments` is false.
    pub some_fragments: bool,
}

impl Default for Filter {
    fn default() -> Self {
        let all = f64::NEG_INFINITY..=f64::INFINITY;
        Self {
            mz: all.clone(),
            rt: all,
            polarity: None,
            fragments: true,
            surveys: true,
            some_fragments: false,
        }
    }
}

impl Filter {
    pub(super) fn wants_points(&self, header: &Header) -> bool {
        if header.level == 1 { self.surveys } else { self.wants_fragments(header.index) }
    }

    pub(super) fn wants_fragments(&self, index: u32) -> bool {
        self.fragments || (self.some_fragments && Self::is_sampled(index))
    }

    /// Whether an MSn spectrum at this position in the file is among `some_fragments`.
    pub fn is_sampled(index: u32) -> bool {
        index < SAMPLED_HEAD || index.is_multiple_of(SAMPLING_STRIDE)
    }

    pub(super) fn keeps(&self, header: &Header) -> bool {
        header.rt.is_none_or(|rt| self.rt.contains(&rt))
            && self.polarity.zip(header.polarity).is_none_or(|(wanted, stated)| wanted == stated)
    }
}
