//! Isotope patterns from elemental compositions, aggregated by nominal mass.

use std::collections::BTreeMap;
use std::sync::LazyLock;

pub use mzloom_formats::PROTON;

/// The usual mass between isotope peaks, in Da: mostly carbon, with some nitrogen.
pub const ISOTOPE_STEP: f64 = 1.003;
/// The mass of carbon-13 above carbon-12, in Da.
pub const CARBON_13: f64 = 1.003_354_8;
/// A decoy's shift, in Da or Th. It has a typical mass defect, so it lands where ions are as dense
/// as at the true mass, but on none that belongs to the molecule.
pub const DECOY_MASS_SHIFT: f64 = 11.0055;
/// Averagine's monoisotopic mass in Da, and its atoms of C, H, N, O and S.
const AVERAGINE_MASS: f64 = 111.0543;
const AVERAGINE_ATOMS: [f64; 5] = [4.9384, 7.7583, 1.3577, 1.4773, 0.0417];
/// Below this abundance, an isotope's mean mass would be a ratio of rounding errors.
const NEGLIGIBLE_ABUNDANCE: f64 = 1e-12;
/// The highest isotope moves up by one for about 90 carbons; fewer here, to allow for other
/// elements.
const CARBONS_PER_ISOTOPE: f64 = 70.0;
/// The elements' series are kept for so many isotopes, more than any peptide needs.
const TABULATED_ISOTOPES: usize = 32;

/// An element's isotopes by nominal mass above the lightest: (abundance, exact mass above it).
/// Values from IUPAC's representative isotopic compositions of 1997, which OpenMS uses too.
type Element = &'static [(f64, f64)];

const CARBON: Element = &[(0.9893, 0.0), (0.0107, CARBON_13)];
const HYDROGEN: Element = &[(0.999_885, 0.0), (0.000_115, 1.006_276_7)];
const NITROGEN: Element = &[(0.996_32, 0.0), (0.003_68, 0.997_034_9)];
const OXYGEN: Element = &[(0.997_57, 0.0), (0.000_38, 1.004_217_1), (0.002_05, 2.004_245_0)];
const SULFUR: Element = &[
    (0.9493, 0.0),
    (0.0076, 0.999_387_7),
    (0.0429, 1.995_795_9),
    (0.0, 0.0),
    (0.0002, 3.995_009_8),
];
const CHLORINE: Element = &[(0.7576, 0.0), (0.0, 0.0), (0.2424, 1.997_049_9)];
const BROMINE: Element = &[(0.5069, 0.0), (0.0, 0.0), (0.4931, 1.997_952_1)];

/// Atoms of the elements with more than one stable isotope. Counts may be fractional, as averages
/// are.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Composition {
    pub carbon: f64,
    pub hydrogen: f64,
    pub nitrogen: f64,
    pub oxygen: f64,
    pub sulfur: f64,
    pub chlorine: f64,
    pub bromine: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Isotope {
    /// The share of all molecules.
    pub abundance: f64,
    /// The mean mass above the monoisotopic one.
    pub shift: f64,
}

impl Composition {
    /// The average peptide of a monoisotopic mass (Senko et al., J Am Soc Mass Spectrom 6:229,
    /// 1995).
    pub fn averagine(mass: f64) -> Self {
        let residues = mass / AVERAGINE_MASS;
        let [carbon, hydrogen, nitrogen, oxygen, sulfur] = AVERAGINE_ATOMS.map(|n| n * residues);
        Self { carbon, hydrogen, nitrogen, oxygen, sulfur, ..Self::default() }
    }

    /// The first `count` isotope peaks.
    ///
    /// ```
    /// use mzloom_signal::isotopes::Composition;
    ///
    /// let pattern = Composition { carbon: 100.0, ..Composition::default() }.pattern(3);
    /// assert!((pattern[0].abundance - 0.9893f64.powi(100)).abs() < 1e-12);
    /// assert!((pattern[2].shift - 2.00671).abs() < 1e-5);
    /// ```
    pub fn pattern(&self, count: usize) -> Vec<Isotope> {
        let Self { carbon, hydrogen, nitrogen, oxygen, sulfur, chlorine, bromine } = *self;
        let counts = [carbon, hydrogen, nitrogen, oxygen, sulfur, chlorine, bromine];
        static SERIES: LazyLock<Vec<Series>> = LazyLock::new(|| series(TABULATED_ISOTOPES));
        let longer = (count > TABULATED_ISOTOPES).then(|| series(count));
        // The pattern is the product of each element's polynomial to the power of its count. Its
        // logarithm is a plain sum of series; a second series carries the derivative by mass.
        let elements = || longer.as_ref().unwrap_or(&SERIES).iter().zip(counts);
        let term = |k: usize| {
            elements().filter(|element| element.1 > 0.0).fold([0.0; 2], |sums, (series, atoms)| {
                [sums[0] + atoms * series.log[k], sums[1] + atoms * series.log_mass[k]]
            })
        };
        let (terms, [log, log_mass]): (Vec<[f64; 2]>, _) = ((0..count).map(term).collect(), [0, 1]);
        let mut pattern: Vec<Isotope> = Vec::with_capacity(count);
        for k in 0..count {
            let convolve = |series: usize| {
                (1..=k).map(|i| terms[i][series] * pattern[k - i].abundance).sum::<f64>()
            };
            let abundance =
                if k == 0 { terms[0][log].exp() } else { (convolve(log) / k as f64).max(0.0) };
            let shift = if abundance > NEGLIGIBLE_ABUNDANCE {
                convolve(log_mass) / abundance
            } else {
                k as f64 * CARBON_13
            };
            pattern.push(Isotope { abundance, shift });
        }
        pattern
    }
}

/// A molecule with atoms of any further elements, each given by its isotopes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Formula<'a> {
    pub common: Composition,
    /// Shifts are from the most abundant isotope, so they may be negative.
    pub rare: &'a [Vec<Isotope>],
}

impl Formula<'_> {
    /// The first `count` peaks of the common elements, convolved with each rare atom, in ascending
    /// mass.
    fn convolved(&self, count: usize) -> Vec<Isotope> {
        self.rare.iter().fold(self.common.pattern(count), |pattern, atom| {
            let mut peaks = BTreeMap::<i32, (f64, f64)>::new();
            for (isotope, other) in
                pattern.iter().flat_map(|isotope| atom.iter().map(move |it| (isotope, it)))
            {
                let (abundance, shift) =
                    (isotope.abundance * other.abundance, isotope.shift + other.shift);
                let peak = peaks.entry(shift.round() as i32).or_default();
                *peak = (peak.0 + abundance, peak.1 + abundance * shift);
            }
            let present = peaks.into_values().filter(|peak| peak.0 > 0.0);
            present.map(|(abundance, sum)| Isotope { abundance, shift: sum / abundance }).collect()
        })
    }

    /// The `count` highest isotope peaks, the highest first.
    pub fn highest(&self, count: usize) -> Vec<Isotope> {
        let mut pattern =
            self.convolved(count.max(2) + (self.common.carbon / CARBONS_PER_ISOTOPE) as usize);
        pattern.sort_by(|a, b| b.abundance.total_cmp(&a.abundance));
        pattern.truncate(count);
        pattern
    }
}

/// What one atom adds to the two series of [`Composition::pattern`].
struct Series {
    log: Vec<f64>,
    log_mass: Vec<f64>,
}

/// So many terms for each element, in the order of [`Composition`].
fn series(count: usize) -> Vec<Series> {
    let of = |element: Element| {
        let term = |k: usize| element.get(k).copied().unwrap_or_default();
        let mut log = divide(count, |k| k as f64 * term(k).0, element);
        log[0] = element[0].0.ln();
        Series { log, log_mass: divide(count, |k| term(k).1 * term(k).0, element) }
    };
    [CARBON, HYDROGEN, NITROGEN, OXYGEN, SULFUR, CHLORINE, BROMINE].map(of).into()
}

/// The first terms of a power series over an element's polynomial.
fn divide(count: usize, numerator: impl Fn(usize) -> f64, element: Element) -> Vec<f64> {
    let mut quotient: Vec<f64> = Vec::with_capacity(count);
    for k in 0..count {
        let known: f64 =
            (1..=k.min(element.len() - 1)).map(|i| element[i].0 * quotient[k - i]).sum();
        quotient.push((numerator(k) - known) / element[0].0);
    }
    quotient
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_chlorines_follow_the_binomial_law() {
        let pattern = Composition { chlorine: 2.0, ..Composition::default() }.pattern(6);
        let (p, q) = (0.7576, 0.2424);
        for (isotope, expected) in pattern.iter().zip([p * p, 0.0, 2.0 * p * q, 0.0, q * q, 0.0]) {
            assert!((isotope.abundance - expected).abs() < 1e-12);
        }
        assert!((pattern[4].shift - 2.0 * 1.997_049_9).abs() < 1e-9);
    }

    #[test]
    fn a_long_pattern_sums_to_one() {
        let total: f64 = Composition::averagine(5000.0)
            .pattern(20)
            .iter()
            .map(|isotope| isotope.abundance)
            .sum();
        assert!((total - 1.0).abs() < 1e-6);
    }
}
