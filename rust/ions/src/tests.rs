//! Made-up fits whose right answers are known. Fits of spectra are tested in `mzloom_signal`.

use crate::Ion;
use crate::amounts::{Context, Level, contexts};
use crate::assignment::{Claim, lost_peaks};
use crate::calibration::{Calibration, MassError};
use crate::choice::{AcceptedPsm, Chosen, Extracted, Model, Standing, Verdict};
use crate::fdr::{Candidate, ErrorModel, position_q_values};
use crate::fit::Fit;
use crate::library::{Consensus, Donor, Identity, Library, consensus};
use crate::peptides::Parts;

/// Seeded, and nearly normal with a standard deviation of 1.
fn noise(mut state: u64) -> impl FnMut() -> f32 {
    let mut uniform = move || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 40) as f32 / (1 << 24) as f32
    };
    move || (0..12).map(|_| uniform()).sum::<f32>() - 6.0
}

/// 200 peptides of 20 proteins, at the charges 2 and 3. Each ion's usual area is 1.
struct Run {
    ions: Vec<Ion<'static>>,
    peptides: Vec<Consensus>,
    identities: Vec<Identity>,
    fits: Vec<Fit>,
}

impl Run {
    fn new(spread: f32) -> Self {
        let mut noise = noise(1);
        let ion = |at: u32| Ion {
            mz: 400.0 + f64::from(at),
            charge: 2 + (at % 2) as u8,
            peptide: at / 2,
            ..Ion::default()
        };
        let fit = |ion: u32| Fit {
            ion,
            apex: 50.0,
            rt_start: 43.0,
            rt_end: 57.0,
            sigma: 3.0,
            rt_sd: 1.0,
            height: 1.0,
            area: (spread * noise()).exp(),
            area_error: 0.03,
            is_measurable: true,
            is_convincing: true,
            support_1: 1.0,
            support_2: 1.0,
            ..Fit::default()
        };
        let usual =
            Consensus { donors: 3, confidence: 4.0, has_peak: true, ..Consensus::default() };
        Self {
            ions: (0..400).map(ion).collect(),
            peptides: vec![usual; 200],
            identities: (0..200).map(|at| Identity { protein: 1 + at % 20, isomers: at }).collect(),
            fits: (0..400).map(fit).collect(),
        }
    }

    fn library(&self) -> Library<'_> {
        Library { ions: &self.ions, peptides: &self.peptides, identities: &self.identities }
    }

    fn contexts(&self) -> Vec<Context> {
        contexts(self.library(), &LEVELS, &self.fits)
    }

    /// The accepted rows of the first ion, which has these PSMs with their own peaks.
    fn first_ion(&self, psms: &[(f64, Fit)]) -> Vec<Chosen> {
        let standings = &[Standing { may_transfer: true, decoy: false }; 400];
        let (library, fits) = (self.library(), &self.fits[..]);
        let run = Extracted { library, levels: &LEVELS, standings, fits, positions: 25 };
        let accepted = |&(rt, _): &(f64, Fit)| AcceptedPsm { ion: 0, rt, signal: 0.2 };
        let (psms, peaks): (Vec<_>, Vec<_>) = psms.iter().map(|it| (accepted(it), it.1)).unzip();
        let mut chosen = Model::learn(&[run]).choose(run, &psms, &peaks, 0.01);
        chosen.retain(|it| it.fit.ion == 0 && it.verdict == Verdict::Accepted);
        chosen
    }
}

const LEVELS: [Level; 400] = [Level { level: 0.0, weight: 1e3 }; 400];

#[test]
fn a_clean_charge_state_corrects_a_disturbed_one_as_far_as_ratios_carry_over() {
    let corrected = |spread: f32| {
        let mut run = Run::new(spread);
        (run.fits[0].area, run.fits[0].area_error, run.fits[1].area) = (2.0, 0.4, 1.0);
        let contexts = run.contexts();
        assert_eq!(contexts[1].correction, 0.0);
        (2.0 * contexts[0].correction.exp(), contexts[0].area_error)
    };
    let (steady, unsteady) = (corrected(0.03), corrected(0.5));
    assert!((steady.0 - 1.0).abs() < 0.15 && steady.1 < 0.15, "{steady:?}");
    assert!(unsteady.0 > 1.4 && unsteady.1 > 0.3, "{unsteady:?}");
}

#[test]
fn an_amount_is_expected_if_its_protein_or_its_other_charge_shares_the_change() {
    let mut run = Run::new(0.03);
    let of_protein = (0..400).filter(|ion| ion / 2 % 20 == 4);
    for ion in of_protein.chain([0, 2, 3]) {
        run.fits[ion].area *= 5.0;
    }
    let contexts = run.contexts();
    let [alone, both_charges, with_protein, usual] = [0, 2, 8, 20].map(|ion| contexts[ion].by_all);
    assert!(alone < -2.0 && both_charges > 1.0, "{alone} {both_charges}");
    assert!((with_protein - usual).abs() < 0.5, "{with_protein} {usual}");
}

#[test]
fn a_peptide_that_changes_without_its_protein_is_neither_lost_nor_pulled() {
    let mut run = Run::new(0.03);
    run.fits.remove(1);
    run.fits[0].area = 8.0;
    let [chosen] = run.first_ion(&[])[..] else { panic!("it is lost") };
    assert_eq!((chosen.fit.area, chosen.is_identified), (8.0, false));
}

#[test]
fn a_fit_is_identified_only_if_a_psm_lies_on_it() {
    let mut run = Run::new(0.03);
    let elsewhere = Fit { apex: 100.0, rt_start: 93.0, rt_end: 107.0, ..run.fits[0] };
    let found = |run: &Run, rt: f64| -> Vec<_> {
        run.first_ion(&[(rt, elsewhere)]).iter().map(|it| (it.fit.apex, it.is_identified)).collect()
    };
    assert_eq!(found(&run, 48.0), [(50.0, true)]);
    assert_eq!(found(&run, 99.0), [(50.0, false)]);
    run.fits.remove(0);
    assert_eq!(found(&run, 99.0), [(100.0, true)]);
}

#[test]
fn a_peak_goes_to_one_claim_unless_spectra_show_two_peptides() {
    let claim = |identified, strength, apex| Claim {
        channel: 0,
        charge: 2,
        mz: 500.0,
        apex,
        sigma: 3.0,
        identified,
        strength,
        is_decoy_position: false,
    };
    let lost = |first, second| lost_peaks(&[first, second]);
    let transfer = claim(None, 9.0, 50.0);
    assert_eq!(lost(transfer, claim(Some(1), 1.0, 51.0)), [true, false]);
    assert_eq!(lost(transfer, claim(None, 1.0, 51.0)), [false, true]);
    assert_eq!(lost(transfer, claim(None, 1.0, 56.0)), [false, false]);
    assert_eq!(lost(transfer, Claim { mz: 500.01, ..transfer }), [false, false]);
    let decoy = Claim { is_decoy_position: true, strength: 20.0, ..transfer };
    assert_eq!(lost(transfer, decoy), [false, false]);
    assert_eq!(lost(claim(Some(1), 1.0, 50.0), claim(Some(1), 2.0, 50.0)), [true, false]);
    assert_eq!(lost(claim(Some(1), 1.0, 50.0), claim(Some(2), 2.0, 50.0)), [false, false]);
}

#[test]
fn q_values_count_decoy_positions_plus_one_over_the_positions_of_an_ion() {
    let is_decoy = [[false; 8].as_slice(), &[true, false, true, true, false]].concat();
    let scored: Vec<_> = (0..13).map(|at| -(at as f32)).zip(is_decoy).collect();
    let q_values = position_q_values(&scored, 4);
    assert_eq!([0, 7, 9, 12].map(|at| q_values[at]), [0.25 / 8.0, 0.25 / 8.0, 0.5 / 9.0, 0.1]);
}

#[test]
fn the_stated_fdr_holds_for_wrong_peaks_and_wrong_donors_together() {
    // Right ones, wrong peaks, decoy positions, wrong donors and decoy peptides. Wrong donors are
    // seen in few runs, and have peaks as good as any.
    let kinds = [
        (4000, 4.0, 24f32),
        (1000, 0.0, 24.0),
        (1000, 0.0, 24.0),
        (100, 4.0, 1.0),
        (100, 4.0, 1.0),
    ];
    let (mut noise, mut all) = (noise(2), Vec::new());
    for (kind, (count, mean, donors)) in kinds.into_iter().enumerate() {
        all.extend((0..count).map(|_| Candidate {
            score: mean + noise(),
            is_decoy_position: kind == 2,
            is_decoy_peptide: kind == 4,
            donor_evidence: [2.0, donors.ln(), 0.0, 0.0],
            ..Candidate::default()
        }));
    }
    let q_values = ErrorModel::learn(&all, 1).rate(&all, 1, 1.0);
    let accepted = |rows: &[f32]| rows.iter().filter(|&&q_value| q_value <= 0.01).count();
    let right = accepted(&q_values[..4000]);
    let wrong = accepted(&q_values[4000..5000]) + accepted(&q_values[6000..6100]);
    assert!(right > 3800 && wrong * 1000 < 15 * (right + wrong), "{right} {wrong}");
}

#[test]
fn a_wrong_identification_does_not_move_a_peptides_time() {
    let donor = |(run, time)| Donor {
        ion: 0,
        run,
        confidence: 3.0,
        has_peak: true,
        time,
        log_width: 0.0,
        tail: 0.0,
        area: time,
        points: 10.0,
        misfit: 0.0,
        psm_delay: 0.0,
    };
    let agreed = consensus((0..).zip([99.0, 700.0, 100.0, 101.0]).map(donor).collect(), &[0], 5.0);
    assert_eq!((agreed[0].time, agreed[0].donors), (100.0, 3));
}

#[test]
fn calibration_follows_a_drift_in_time_and_a_slope_in_mz() {
    let (truth, mut noise) = (|rt: f64, mz: f64| 4.0 + (rt / 200.0).sin() + mz / 500.0, noise(3));
    let error = |at: u32| {
        let (rt, mz) = (f64::from(at), 400.0 + f64::from(at * 37 % 800));
        MassError { rt, mz, ppm: truth(rt, mz) + 0.3 * f64::from(noise()) }
    };
    let errors: Vec<_> = (0..1000).map(error).collect();
    let found = Calibration::new(&errors, true);
    assert!(errors.iter().all(|it| (found.ppm(it.rt, it.mz) - truth(it.rt, it.mz)).abs() < 0.4));
    assert!((found.scatter.unwrap() - 0.3).abs() < 0.05);
    assert_eq!(Calibration::new(&errors, false).ppm(1.0, 500.0), 0.0);
}

#[test]
fn the_end_residues_carry_the_tags_of_the_termini() {
    let known = [("A", 1.0), ("K", 2.0), ("[x-y]", 10.0)];
    let parts = Parts::new(known.into_iter().map(|(name, mass)| (name, [mass; 6])));
    let mut masses = Vec::new();
    parts.residue_masses("[x-y]-AK[x-y]A-[x-y]", &mut masses);
    assert_eq!(masses, [11.0, 12.0, 11.0]);
    assert_eq!(parts.composition("[x-y]-AK", [0.5; 6]), [13.5; 6]);
    assert!(["", "AX", "A[z]"].iter().all(|form| parts.composition(form, [0.5; 6])[0].is_nan()));
}
