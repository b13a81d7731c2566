//! The m/z axis measured in peak widths.
//!
//! An analyzer's peak width is `c * mz^p`: p is 0 for a quadrupole, 1 for time of flight, 1.5 for
//! an Orbitrap and 2 for FT-ICR. A *position* is the integral of `1 / width`, so on that scale
//! every peak is one unit wide at half height, and one kernel or tolerance serves the whole range.

use crate::Analyzer;

pub fn width_exponent(analyzer: Analyzer) -> f64 {
    match analyzer {
        Analyzer::Quad => 0.0,
        Analyzer::Tof => 1.0,
        Analyzer::Orbitrap => 1.5,
        Analyzer::Fticr => 2.0,
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MzAxis {
    pub analyzer: Analyzer,
    /// The peak width at m/z 1.
    pub coefficient: f64,
}

impl MzAxis {
    /// `resolution` is m/z over the width at half height, at `reference_mz`.
    ///
    /// ```
    /// use mzloom_signal::{Analyzer, axis::MzAxis};
    ///
    /// let axis = MzAxis::new(Analyzer::Orbitrap, 60_000.0, 200.0);
    /// assert!((axis.resolution(800.0) - 30_000.0).abs() < 1e-6);
    /// ```
    pub fn new(analyzer: Analyzer, resolution: f64, reference_mz: f64) -> Self {
        let coefficient = reference_mz.powf(1.0 - width_exponent(analyzer)) / resolution;
        Self { analyzer, coefficient }
    }

    pub fn fwhm(&self, mz: f64) -> f64 {
        self.coefficient
            * match self.analyzer {
                Analyzer::Quad => 1.0,
                Analyzer::Tof => mz,
                Analyzer::Orbitrap => mz * mz.sqrt(),
                Analyzer::Fticr => mz * mz,
            }
    }

    pub fn resolution(&self, mz: f64) -> f64 {
        mz / self.fwhm(mz)
    }

    pub fn position(&self, mz: f64) -> f64 {
        let integral = match self.analyzer {
            Analyzer::Quad => mz,
            Analyzer::Tof => mz.ln(),
            Analyzer::Orbitrap => -2.0 / mz.sqrt(),
            Analyzer::Fticr => -1.0 / mz,
        };
        integral / self.coefficient
    }

    pub fn mz(&self, position: f64) -> f64 {
        let integral = position * self.coefficient;
        match self.analyzer {
            Analyzer::Quad => integral,
            Analyzer::Tof => integral.exp(),
            Analyzer::Orbitrap => 4.0 / (integral * integral),
            Analyzer::Fticr => -1.0 / integral,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peak_is_one_unit_wide_everywhere() {
        for analyzer in Analyzer::ALL {
            let axis = MzAxis::new(analyzer, 20_000.0, 400.0);
            for mz in [50.0, 400.0, 2500.0] {
                let half = axis.fwhm(mz) / 2.0;
                assert!((axis.position(mz + half) - axis.position(mz - half) - 1.0).abs() < 1e-6);
                assert!((axis.mz(axis.position(mz)) - mz).abs() < 1e-9);
            }
        }
    }
}
