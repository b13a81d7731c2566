//! The best candidate for a seed peak: its charge, and which isotope it is.
//!
//! Each candidate predicts the other isotopes. One that is there, in the right place, with the right
//! height and the seed's elution profile, adds to the score. One that is hidden under another ion
//! costs a little, and one that should show but does not costs much. Scores are on the scale of
//! natural log-odds against chance coincidences.

use arrayvec::ArrayVec;

use super::envelopes::{Envelope, Envelopes, FARTHEST_SECOND_PEAK, HALOGEN_STEP, MAX_ISOTOPES};
use super::probe::{Partner, Probe, Seed, Signal};
use super::probes::Probes;
use crate::isotopes::PROTON;
use crate::lanes::set_bits;
use crate::peaks::Peak;
use crate::stats::{exp, ln, student_t_loss};

// An isotope that is seen.
/// The score of a perfect partner seen in many scans: odds of about 150 to 1 against chance.
const MATCH_SCORE: f32 = 5.0;
/// Any partner earns the first share of that. The second grows with its points, up to so many,
/// because a few points line up by chance more easily.
const BASE_MATCH_SHARE: f32 = 0.3;
const POINTS_MATCH_SHARE: f32 = 0.7;
const FULL_MATCH_POINTS: f32 = 5.0;
/// The cost of a partner that is missing from all the scans in which it should show.
const MISSED_COST: f32 = 2.0;
/// The cost for each natural log of [`Partner::misfit`] above the usual: isotopes elute alike.
const MISFIT_COST: f32 = 1.5;
/// A log ratio with a larger variance than this fits by chance more easily, and pays the log of its
/// normal density's width for that.
const FREE_RATIO_VARIANCE: f32 = 0.04;

// An isotope that is not seen.
/// The cost of an isotope that is plainly absent: more than a perfect one gains.
const ABSENT_COST: f32 = 8.0;
/// The standard deviation of [`Probe::log_upper_limit`], which rests on single points.
const UPPER_LIMIT_SD: f32 = 0.15;
/// An isotope should show from this log above the detection limit on, since analyzers lose points
/// somewhat above the limit too.
const VISIBLE_LOG_MARGIN: f32 = 0.3;

// The heavy end of an envelope, which analyzers under-report.
/// An isotope that is expected below this log ratio to the detection limit is not scored.
const MIN_SCORED_LOG_SIGNAL: f32 = -1.0;
/// One counts fully down to this log below the seed. Its weight then falls by 1 over so many logs,
/// but not under the minimum.
const FULL_WEIGHT_DEPTH: f32 = 1.0;
const WEIGHT_FADE_LOGS: f32 = 4.0;
const MIN_WEIGHT: f32 = 0.3;
/// After more missing isotopes in a row the envelope has ended, and later points are other ions.
const MAX_MISSES: usize = 2;

// Which candidates are scored.
/// A seed is the highest free peak, so it is not taken for an isotope below this log ratio (20%) to
/// the envelope's highest.
const MIN_SEED_LOG_RATIO: f32 = -1.6;
/// The same (11%) for the one peak that shows another charge state, whose highest may be hidden.
const MIN_SIBLING_SEED_LOG_RATIO: f32 = -2.2;
/// Charge states elute together. This is the standard deviation between their apexes, in sigmas.
const SIBLING_DELAY_SD: f32 = 0.4;
/// A candidate that has lost this share of [`ABSENT_COST`] is given up, which saves most probes.
const GIVE_UP_SHARE: f32 = 0.6;
/// A halogen's isotope is tried within this log ratio of its expected height.
const MAX_HALOGEN_LOG_ERROR: f32 = 0.4;
/// Isotopes fewer peak widths apart are not resolved.
const MIN_ISOTOPE_SPACING: f32 = 1.0;

/// One isotope of a candidate.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Slot {
    pub mz: f64,
    /// The height relative to the seed: as seen, or else as expected.
    pub ratio: f32,
    pub partner: Option<Partner>,
    /// The log of the seen ratio over the expected one.
    pub excess: f32,
}

#[derive(Clone, Debug)]
pub(super) struct Candidate {
    pub score: f32,
    pub charge: u8,
    pub mono_mz: f64,
    pub seed_isotope: usize,
    pub slots: Vec<Slot>,
}

impl Candidate {
    pub fn sees_monoisotopic(&self) -> bool {
        self.seed_isotope == 0 || self.slots[0].partner.is_some()
    }
}

/// The isotopes around a seed at one charge.
struct IsotopeLadder<'a, 'b> {
    signal: &'a Signal<'a>,
    seed: &'a Seed,
    probes: &'b mut Probes<'a>,
    mz: f64,
    charge: f64,
    /// Peak widths a Da, at this charge.
    scale: f32,
    /// Whether the ion is known at another charge, so that a candidate needs no partner.
    has_sibling: bool,
}

impl<'a, 'b> IsotopeLadder<'a, 'b> {
    /// `None` if the analyzer cannot resolve the isotopes, which then say nothing of the charge.
    fn new(probes: &'b mut Probes<'a>, peak: &Peak, charge: u8) -> Option<Self> {
        let (signal, seed, mz, charge) = (probes.signal, probes.seed, peak.mz, f64::from(charge));
        let scale = (probes.widths_per_th / charge) as f32;
        let ladder = Self { signal, seed, probes, mz, charge, scale, has_sibling: false };
        (scale >= MIN_ISOTOPE_SPACING).then_some(ladder)
    }

    /// The probe `shift` Da from the seed.
    #[inline(always)]
    fn probe(&mut self, shift: f64, shift_sd: f32) -> Probe {
        self.probes.at(shift / self.charge, shift_sd * self.scale)
    }

    fn isotope(&mut self, envelope: &Envelope, seed_isotope: usize, isotope: usize) -> Probe {
        let steps = isotope.abs_diff(seed_isotope) as f32;
        let shift = envelope.shifts[isotope] - envelope.shifts[seed_isotope];
        self.probe(shift, envelope.class.shift_sd * steps)
    }

    /// The log ratios of the peaks that lie a halogen's step below and above the seed.
    fn halogen_ratios(&mut self, envelope: &Envelope) -> [Option<f32>; 2] {
        [-HALOGEN_STEP, HALOGEN_STEP]
            .map(|shift| Some(self.probe(shift, 2.0 * envelope.class.shift_sd).partner?.log_ratio))
    }

    /// The score of one isotope, and its partner if that is the better explanation.
    fn score_isotope(
        &mut self,
        envelope: &Envelope,
        seed_isotope: usize,
        isotope: usize,
    ) -> (f32, Option<Partner>) {
        let probe = self.isotope(envelope, seed_isotope, isotope);
        let steps = isotope.abs_diff(seed_isotope) as f32;
        let expected = envelope.log_shares[isotope] - envelope.log_shares[seed_isotope];
        let ratio_variance = self.ratio_variance(envelope, steps);

        let shortfall = (expected - probe.log_upper_limit).max(0.0)
            / (ratio_variance + UPPER_LIMIT_SD.powi(2)).sqrt();
        let visible =
            (expected + self.seed.log_signal_to_limit - VISIBLE_LOG_MARGIN).clamp(0.0, 1.0);
        // Heavier isotopes split into their fine structure, and may fall short for that reason.
        let absence = if isotope > seed_isotope + 1 {
            student_t_loss(shortfall).min(MATCH_SCORE)
        } else {
            0.5 * shortfall * shortfall
        };
        let unseen = -(self.signal.hidden_cost * visible + absence).min(ABSENT_COST);

        let Some(partner) = probe.partner else { return (unseen, None) };
        let seen = self.score_partner(envelope, steps, expected, &partner);
        if seen > unseen { (seen, Some(partner)) } else { (unseen, None) }
    }

    fn ratio_variance(&self, envelope: &Envelope, steps: f32) -> f32 {
        (envelope.class.ratio_sd * steps).powi(2) + self.signal.agreement.ratio.powi(2)
    }

    /// The score of a partner as an isotope so many steps from the seed.
    fn score_partner(
        &self,
        envelope: &Envelope,
        steps: f32,
        expected: f32,
        partner: &Partner,
    ) -> f32 {
        let ratio_variance = self.ratio_variance(envelope, steps);
        let position_variance =
            self.position_variance(envelope, steps, partner) + self.seed.position_variance;
        let scans = (partner.points as f32 / FULL_MATCH_POINTS).min(1.0);
        MATCH_SCORE * (BASE_MATCH_SHARE + POINTS_MATCH_SHARE * scans)
            - MISSED_COST * (1.0 - partner.coverage)
            - MISFIT_COST * ln((partner.misfit / self.signal.agreement.misfit).max(1.0))
            - student_t_loss(partner.offset / position_variance.sqrt())
            - student_t_loss(
                (partner.log_ratio - expected) / (ratio_variance + partner.ratio_variance).sqrt(),
            )
            - 0.5 * ln(ratio_variance / FREE_RATIO_VARIANCE).max(0.0)
    }

    /// How well a free ion one isotope below the candidate would do as its true monoisotopic peak.
    fn score_lighter_peak(&mut self, envelope: &Envelope, seed_isotope: usize) -> f32 {
        let (steps, shares) = (seed_isotope + 1, &envelope.log_shares);
        let shift = -envelope.shifts[seed_isotope] - envelope.shifts[1];
        let probe = self.probe(shift, envelope.class.shift_sd * steps as f32);
        let expected = shares[0] - shares[steps.min(shares.len() - 1)];
        let score_partner =
            |partner| self.score_partner(envelope, steps as f32, expected, &partner);
        probe.partner.map_or(0.0, score_partner).max(0.0)
    }

    fn position_variance(&self, envelope: &Envelope, steps: f32, partner: &Partner) -> f32 {
        partner.offset_variance
            + self.signal.agreement.position.powi(2)
            + (envelope.class.shift_sd * steps * self.scale).powi(2)
    }

    /// How much each isotope but the seed counts.
    fn weights(&self, envelope: &Envelope, seed_isotope: usize) -> [f32; MAX_ISOTOPES] {
        let mut weights = [0.0; MAX_ISOTOPES];
        for (isotope, share) in envelope.log_shares.iter().enumerate() {
            let expected = share - envelope.log_shares[seed_isotope];
            weights[isotope] = if isotope <= seed_isotope + 1 {
                f32::from(isotope != seed_isotope)
            } else if expected + self.seed.log_signal_to_limit < MIN_SCORED_LOG_SIGNAL {
                0.0
            } else {
                (1.0 + (expected + FULL_WEIGHT_DEPTH) / WEIGHT_FADE_LOGS).clamp(MIN_WEIGHT, 1.0)
            };
        }
        weights
    }

    /// The candidate in which the seed is `seed_isotope`, if it can score above `to_beat`.
    fn candidate(
        &mut self,
        envelope: &Envelope,
        seed_isotope: usize,
        prior: f32,
        to_beat: f32,
    ) -> Option<Candidate> {
        let count = envelope.shifts.len();
        let mut seen = ArrayVec::<(usize, Partner), MAX_ISOTOPES>::new();
        let mut score = prior;
        let mut precision =
            1.0 / (self.seed.position_variance + self.signal.agreement.position.powi(2));
        let (mut offsets, mut misses) = (0.0, 0);
        let weights = self.weights(envelope, seed_isotope);
        let mut weight_left = weights.iter().sum::<f32>();
        // Downwards first: a missing lighter isotope ends most wrong candidates at once.
        for isotope in (0..seed_isotope).rev().chain(seed_isotope + 1..count) {
            if weights[isotope] == 0.0 || (isotope > seed_isotope + 1 && misses > MAX_MISSES) {
                continue;
            }
            if score + MATCH_SCORE * weight_left <= to_beat {
                return None;
            }
            weight_left -= weights[isotope];
            let (isotope_score, partner) = self.score_isotope(envelope, seed_isotope, isotope);
            // An envelope that ends early is one fault, however many isotopes it would have had.
            let ended = isotope > seed_isotope + 1 && misses > 0;
            score += weights[isotope]
                * if ended { isotope_score.max(-self.signal.hidden_cost) } else { isotope_score };
            // With neither neighbour nor the next isotope there, the rest cannot save the candidate.
            let hopeless = !self.has_sibling
                && seen.is_empty()
                && partner.is_none()
                && isotope >= seed_isotope + 2;
            if hopeless || score < prior - GIVE_UP_SHARE * ABSENT_COST {
                return None;
            }
            match partner.filter(|_| isotope_score > 0.0) {
                Some(partner) => {
                    seen.push((isotope, partner));
                    let steps = isotope.abs_diff(seed_isotope) as f32;
                    let weight = 1.0 / self.position_variance(envelope, steps, &partner);
                    (offsets, precision) = (offsets + weight * partner.offset, precision + weight);
                    misses = 0;
                }
                None => misses += usize::from(isotope > seed_isotope),
            }
        }
        if (seen.is_empty() && !self.has_sibling) || score <= to_beat {
            return None;
        }
        score -= self.score_lighter_peak(envelope, seed_isotope);
        if score <= to_beat {
            return None;
        }
        let mono_mz = self.mz
            + (f64::from(offsets / precision / self.scale) - envelope.shifts[seed_isotope])
                / self.charge;
        let slot = |isotope: usize| {
            let expected = envelope.log_shares[isotope] - envelope.log_shares[seed_isotope];
            let partner = seen.iter().find(|seen| seen.0 == isotope).map(|seen| seen.1);
            let excess = partner.map_or(0.0, |partner| partner.log_ratio - expected);
            let mz = mono_mz + envelope.shifts[isotope] / self.charge;
            Slot { mz, ratio: exp(expected + excess), partner, excess }
        };
        let slots = (0..count).map(slot).collect();
        Some(Candidate { score, charge: self.charge as u8, mono_mz, seed_isotope, slots })
    }
}

/// Whether the higher of the seed's two neighbours in a halogen's series is about as the envelope has
/// it. Asking this first saves scoring many envelopes.
fn has_halogen_pair(envelope: &Envelope, seed_isotope: usize, ratios: [Option<f32>; 2]) -> bool {
    let expected = [seed_isotope.wrapping_sub(2), seed_isotope + 2].map(|isotope| {
        envelope
            .log_shares
            .get(isotope)
            .map_or(f32::MIN, |log| log - envelope.log_shares[seed_isotope])
    });
    let side = usize::from(expected[1] > expected[0]);
    ratios[side].is_some_and(|ratio| (ratio - expected[side]).abs() < MAX_HALOGEN_LOG_ERROR)
}

/// `charges` pairs each charge with its prior log-odds. For a decoy, `decoy_offset` moves every
/// isotope but the seed by so many peak widths.
pub(super) fn best(
    signal: &Signal,
    envelopes: &Envelopes,
    charges: &[(u8, f32)],
    peak: &Peak,
    decoy_offset: f64,
    fewest_peaks: usize,
) -> Option<Candidate> {
    let decoy_offset = decoy_offset * signal.map.axis.fwhm(peak.mz);
    // Looking for a second peak is far cheaper than probing the points.
    let is_tried = if fewest_peaks < 2 {
        u64::MAX
    } else {
        with_second_peak(signal, envelopes, charges, peak, decoy_offset)
    };
    let mut charges = set_bits(is_tried).map_while(|at| charges.get(at)).peekable();
    charges.peek()?;
    let seed = Seed::new(signal, peak)?;
    let mut probes = Probes::new(signal, &seed, peak.mz + decoy_offset);
    let mut best: Option<Candidate> = None;
    for &(charge, prior) in charges {
        let Some(mut ladder) = IsotopeLadder::new(&mut probes, peak, charge) else { continue };
        let mut halogen_ratios = None;
        for envelope in envelopes.at((peak.mz - PROTON) * f64::from(charge)) {
            for seed_isotope in envelope.main_isotopes(MIN_SEED_LOG_RATIO) {
                if envelope.is_halogenated {
                    let ratios =
                        halogen_ratios.get_or_insert_with(|| ladder.halogen_ratios(envelope));
                    if !has_halogen_pair(envelope, seed_isotope, *ratios) {
                        continue;
                    }
                }
                let to_beat = best.as_ref().map_or(0.0, |best| best.score);
                best = ladder
                    .candidate(envelope, seed_isotope, prior - envelope.class.prior_cost, to_beat)
                    .or(best);
            }
        }
    }
    best
}

/// A bit for each of `charges` at which a free peak lies an isotope or two from `peak`.
fn with_second_peak(
    signal: &Signal,
    envelopes: &Envelopes,
    charges: &[(u8, f32)],
    peak: &Peak,
    decoy_offset: f64,
) -> u64 {
    let (centre, tolerance) = (peak.mz + decoy_offset, signal.free.tolerance(peak.mz));
    let (reach, mut found) = (FARTHEST_SECOND_PEAK + tolerance, 0);
    signal.free.visit(centre - reach..=centre + reach, peak, |_, mz, _| {
        for (at, &(charge, _)) in (0..u64::BITS).zip(charges) {
            let (mass, tolerance) =
                ((mz - centre).abs() * f64::from(charge), tolerance * f64::from(charge));
            for step in envelopes.second_peaks(charge) {
                found |= u64::from((mass - step).abs() <= tolerance) << at;
            }
        }
    });
    found
}

/// The ion of a known feature at another charge, and the free peak that shows it.
///
/// The two elute together, so one peak at the right m/z and time is as good as a partner. Its other
/// isotopes may all be hidden, but must not be absent.
pub(super) fn sibling(
    signal: &Signal,
    peaks: &[Peak],
    (mono_mz, charge): (f64, u8),
    envelope: &Envelope,
    template: &Peak,
) -> Option<(u32, Candidate)> {
    envelope.main_isotopes(MIN_SIBLING_SEED_LOG_RATIO).find_map(|isotope| {
        let mz = mono_mz + envelope.shifts[isotope] / f64::from(charge);
        let (index, delay) = signal.free.nearest(mz, template, |_| true)?;
        let peak = &peaks[index as usize];
        let offset = ((peak.mz - mz) / signal.map.axis.fwhm(mz)) as f32;
        let seed = Seed::new(signal, peak)?;
        let offset_sd = (seed.position_variance + 2.0 * signal.agreement.position.powi(2)).sqrt();
        let prior = MATCH_SCORE
            - student_t_loss(offset / offset_sd)
            - student_t_loss(delay / SIBLING_DELAY_SD);
        let mut probes = Probes::new(signal, &seed, peak.mz);
        let mut ladder =
            IsotopeLadder { has_sibling: true, ..IsotopeLadder::new(&mut probes, peak, charge)? };
        let found = ladder.candidate(envelope, isotope, prior, 0.0)?;
        Some((index, Candidate { mono_mz, ..found }))
    })
}
