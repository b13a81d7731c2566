//! One peak counts once, however many ions claim it.

use crate::Ion;
use crate::fit::Fit;
use crate::neighbours::SAME_MZ_PPM;

/// Between the apexes of two fits of one peak, in sigmas. Isomers that were fitted apart are further.
const SAME_PEAK_SIGMAS: f32 = 0.7;

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub channel: u32,
    pub charge: u8,
    /// As it was measured.
    pub mz: f64,
    pub apex: f32,
    pub sigma: f32,
    /// If a spectrum of the run has identified the ion on this peak, its peptide's isomers.
    pub identified: Option<u32>,
    /// The higher one wins, among the identified and among the others.
    pub strength: f32,
    /// A decoy position loses a peak as a target would, but takes none.
    pub is_decoy_position: bool,
}

impl Claim {
    pub fn new(ion: &Ion, fit: &Fit, identified: Option<u32>, strength: f32) -> Self {
        Self {
            channel: ion.channel,
            charge: ion.charge,
            mz: ion.mz_at(fit.position) * (1.0 + 1e-6 * f64::from(fit.ppm)),
            apex: fit.apex,
            sigma: fit.sigma,
            identified,
            strength,
            is_decoy_position: fit.position > 0,
        }
    }
}

/// Claim for claim, whether a stronger one has its peak. Of equal ones, the first wins. Two peptides
/// that spectra tell apart both keep a peak, since both are in it.
pub fn lost_peaks(claims: &[Claim]) -> Vec<bool> {
    let mut order: Vec<usize> = (0..claims.len()).collect();
    order
        .sort_by_cached_key(|&at| (claims[at].channel, claims[at].charge, claims[at].mz.to_bits()));
    let mut is_lost = vec![false; claims.len()];
    for (place, &first) in order.iter().enumerate() {
        let one = &claims[first];
        for &second in &order[place + 1..] {
            let other = &claims[second];
            let ppm = 1e6 * (other.mz / one.mz - 1.0);
            if (other.channel, other.charge) != (one.channel, one.charge) || ppm > SAME_MZ_PPM {
                break;
            }
            let is_one_peak =
                (one.apex - other.apex).abs() < SAME_PEAK_SIGMAS * one.sigma.min(other.sigma);
            let are_distinct = one.identified.zip(other.identified).is_some_and(|(a, b)| a != b);
            let rank =
                |at: usize| (claims[at].identified.is_some(), claims[at].strength, usize::MAX - at);
            let (winner, loser) =
                if rank(first) > rank(second) { (first, second) } else { (second, first) };
            is_lost[loser] |= is_one_peak && !are_distinct && !claims[winner].is_decoy_position;
        }
    }
    is_lost
}
