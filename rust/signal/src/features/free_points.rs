//! The points that no feature has claimed yet, each with its m/z tolerance.

use std::array::from_fn;
use std::sync::atomic::{AtomicU8, Ordering};

use crate::ion_map::IonMap;
use crate::noise::{LEVELS, Noise, level};

/// The bit that marks a claimed point. Those below it are the point's [`level`] of intensity.
const CLAIMED: usize = LEVELS.next_power_of_two();
const STATES: usize = 2 * CLAIMED;

/// By the points' indices. Threads work on distant points.
pub(super) struct FreePoints {
    states: Vec<AtomicU8>,
    /// By state. The second is minus infinity for a claimed point.
    tolerances: [f32; STATES],
    free_tolerances: [f32; STATES],
}

impl FreePoints {
    pub fn new(map: &IonMap, noise: &Noise) -> Self {
        let tolerances = from_fn(|state| noise.tolerance((1 << (state % CLAIMED)) as f32));
        Self {
            states: map.over_floors().map(|ratio| AtomicU8::new(level(ratio) as u8)).collect(),
            tolerances,
            free_tolerances: from_fn(
                |at| if at < CLAIMED { tolerances[at] } else { f32::NEG_INFINITY },
            ),
        }
    }

    #[inline(always)]
    fn state(&self, point: usize) -> usize {
        usize::from(self.states[point].load(Ordering::Relaxed)) % STATES
    }

    #[inline(always)]
    pub fn is_free(&self, point: usize) -> bool {
        self.state(point) < CLAIMED
    }

    /// As [`Noise::tolerance`] gives it.
    #[inline(always)]
    pub fn tolerance(&self, point: usize) -> f32 {
        self.tolerances[self.state(point)]
    }

    /// The same, but a claimed point is within no distance.
    #[inline(always)]
    pub fn tolerance_if_free(&self, point: usize) -> f32 {
        self.free_tolerances[self.state(point)]
    }

    #[inline(always)]
    pub fn claim_if(&self, point: usize, is_claimed: bool) {
        let state = self.state(point) | (usize::from(is_claimed) * CLAIMED);
        self.states[point].store(state as u8, Ordering::Relaxed);
    }
}
