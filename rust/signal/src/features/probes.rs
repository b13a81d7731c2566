//! The probes around one seed. Candidates of several charges ask for nearly the same places, and
//! each place is probed once.

use arrayvec::ArrayVec;

use super::probe::{Probe, Seed, Signal};

/// A probe within so many peak widths, well inside any m/z tolerance, would find the same points.
const SAME_PROBE_DISTANCE: f64 = 0.08;
/// Places are told apart in such steps. The isotopes of charges 1 to 6 lie at whole ones.
const STEPS_PER_TH: f64 = 60.0 / crate::isotopes::ISOTOPE_STEP;
/// A prime, so that few places share an entry. One that does is only probed again.
const ENTRIES: usize = 127;
/// Probes that are kept: more than most seeds need.
const KEPT_PROBES: usize = 48;

pub(super) struct Probes<'a> {
    pub signal: &'a Signal<'a>,
    pub seed: &'a Seed,
    pub widths_per_th: f64,
    /// From which distances are counted.
    mz: f64,
    /// For each place, its probe among those `made`.
    entries: [u8; ENTRIES],
    /// Each with its distance.
    made: ArrayVec<(f64, Probe), KEPT_PROBES>,
}

impl<'a> Probes<'a> {
    #[inline(always)]
    pub fn new(signal: &'a Signal<'a>, seed: &'a Seed, mz: f64) -> Self {
        let widths_per_th = 1.0 / signal.map.axis.fwhm(mz);
        Self { signal, seed, widths_per_th, mz, entries: [u8::MAX; ENTRIES], made: ArrayVec::new() }
    }

    /// The probe `distance` Th away. An earlier one near enough serves, with its offset corrected.
    #[inline(always)]
    pub fn at(&mut self, distance: f64, extra_tolerance: f32) -> Probe {
        // A negative distance wraps around to some other entry.
        let step = (distance * STEPS_PER_TH + 0.5f64.copysign(distance)) as i32 as u32;
        let entry = &mut self.entries[step as usize % ENTRIES];
        if let Some(&(probed, mut probe)) = self.made.get(usize::from(*entry))
            && let apart = (probed - distance) * self.widths_per_th
            && apart.abs() < SAME_PROBE_DISTANCE
        {
            probe.partner.iter_mut().for_each(|partner| partner.offset += apart as f32);
            return probe;
        }
        let position = self.signal.map.position(self.mz + distance);
        let probe = self.seed.probe(self.signal, position, extra_tolerance);
        if !self.made.is_full() {
            *entry = self.made.len() as u8;
            self.made.push((distance, probe));
        }
        probe
    }
}
