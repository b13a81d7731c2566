//! How large each fit should be, given the rest of its run.
//!
//! ```text
//! log area = the ion's level + the run's load + the protein's change + the peptide's own + noise
//! ```
//!
//! Levels come from all runs in which an ion is clear. The other terms come from the run's clear
//! fits of *other* ions, so a decoy position is judged as its ion would be. A peptide's own change
//! is small for most peptides and may be anything for some, which bounds what it costs in the score.
//!
//! An area is corrected only by another charge state of its peptide, never by its protein.

use std::collections::BTreeMap;

use mzloom_signal::stats::{student_t_density, weighted_median};

use crate::fit::Fit;
use crate::library::Library;
use crate::{median, robust_sd};

/// A fit is clear if it is convincing, and this near its expected time and m/z.
const MAX_CLEAR_SDS: f32 = 3.0;
/// The standard deviation between the fitted apexes of a peptide's charge states, in peak sigmas.
const COELUTION_SD: f32 = 0.35;
/// Charge states whose apexes are further apart than this many sigmas are not of one peak.
const MAX_CHARGE_DELAY: f32 = 1.0;
/// In ln, added to each area's error, so that no single ion or run settles a mean.
const BASE_SD: f32 = 0.1;
/// The scatter of each term in real runs, in ln, which counts as this many measured values.
const ASSUMED_SD: f32 = 0.3;
const PRIOR_VALUES: f32 = 20.0;
/// The share of peptides that change without their protein, as modified ones do, and of ions that
/// depart from their peptide's other charge states.
const OUTLIER_SHARE: f32 = 0.05;
/// In ln. Such changes, like the areas of other ions' peaks, spread over about 400-fold.
const OUTLIER_RANGE: f32 = 6.0;
/// Areas' errors have long tails, so an area's counts this many times when it is corrected.
const ERROR_INFLATION: f32 = 1.5;

/// An ion's usual log area. It is unknown if its weight is 0.
#[derive(Clone, Copy, Debug, Default)]
pub struct Level {
    pub level: f32,
    /// The inverse of its variance.
    pub weight: f32,
}

/// What the rest of the run says of a fit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Context {
    /// The log likelihood ratios of its area, as this ion's against any other's: given the
    /// protein's other peptides, and given the peptide's other charge states too.
    pub by_protein: f32,
    pub by_all: f32,
    /// With another charge state, from 0 to 1.
    pub coelution: f32,
    /// The share of the protein's other peptides that show, less a half.
    pub protein_seen: f32,
    /// The log factor by which a surer charge state corrects the area, and the error that is left.
    pub correction: f32,
    pub area_error: f32,
}

/// A weighted sum, from which one term can be taken again.
#[derive(Clone, Copy, Debug, Default)]
struct Mean {
    sum: f32,
    weight: f32,
}

impl Mean {
    fn add(&mut self, value: f32, weight: f32) {
        (self.sum, self.weight) = (self.sum + weight * value, self.weight + weight);
    }

    fn value(self) -> f32 {
        if self.weight > 0.0 { self.sum / self.weight } else { 0.0 }
    }
}

fn is_clear(fit: &Fit) -> bool {
    fit.position == 0 && fit.is_convincing && fit.time_z.abs().max(fit.mass_z.abs()) < MAX_CLEAR_SDS
}

fn weight(fit: &Fit) -> f32 {
    1.0 / (fit.area_error.powi(2) + BASE_SD.powi(2))
}

/// The robust standard deviation, drawn towards the assumed one where the values are few.
fn scatter(errors: impl Iterator<Item = f32>) -> f32 {
    let errors: Vec<_> = errors.collect();
    let share = errors.len() as f32 / (errors.len() as f32 + PRIOR_VALUES);
    let measured = robust_sd(errors.into_iter()).unwrap_or(0.0);
    (share * measured.powi(2) + (1.0 - share) * ASSUMED_SD.powi(2)).sqrt()
}

/// One run's terms of the model.
struct Terms<'a> {
    library: Library<'a>,
    levels: &'a [Level],
    load: f32,
    /// The excess over their levels and the load of each peptide's clear fits.
    peptides: Vec<Mean>,
    /// Each peptide's weight in its protein's mean, which is low if it disagrees.
    shares: Vec<f32>,
    proteins: Vec<Mean>,
}

impl<'a> Terms<'a> {
    fn new(library: Library<'a>, levels: &'a [Level], fits: &[Fit]) -> Self {
        let count = library.peptides.len();
        let proteins =
            library.identities.iter().map(|it| it.protein).max().unwrap_or(0) as usize + 1;
        let (peptides, proteins) = (vec![Mean::default(); count], vec![Mean::default(); proteins]);
        let mut terms =
            Self { library, levels, load: 0.0, peptides, shares: vec![0.0; count], proteins };
        let clear = || fits.iter().filter(|fit| is_clear(fit));
        terms.load = median(clear().filter_map(|fit| terms.excess(fit))).unwrap_or(0.0);
        for fit in clear() {
            if let Some(excess) = terms.excess(fit) {
                let variance = 1.0 / weight(fit) + 1.0 / levels[fit.ion as usize].weight;
                terms.peptides[library.peptide(fit.ion)].add(excess, 1.0 / variance);
            }
        }
        let protein = |peptide: usize| library.identities[peptide].protein as usize;
        let mut seen: Vec<_> =
            (0..count).filter(|&at| terms.peptides[at].weight > 0.0 && protein(at) > 0).collect();
        seen.sort_by_key(|&at| protein(at));
        for members in seen.chunk_by(|&a, &b| protein(a) == protein(b)) {
            let pair = |&at: &usize| (terms.peptides[at].value(), terms.peptides[at].weight);
            let pairs = &mut members.iter().map(pair).collect::<Vec<_>>();
            let middle = weighted_median(pairs).unwrap_or(0.0);
            for &at in members {
                let (change, weight) = (terms.peptides[at].value(), terms.peptides[at].weight);
                terms.shares[at] = 1.0 / (1.0 / weight + (change - middle).powi(2));
                terms.proteins[protein(at)].add(change, terms.shares[at]);
            }
        }
        terms
    }

    fn excess(&self, fit: &Fit) -> Option<f32> {
        let Level { level, weight } = self.levels[fit.ion as usize];
        (weight > 0.0).then(|| fit.area.ln() - level - self.load)
    }

    /// The change of a peptide's protein, by its other peptides.
    fn others(&self, peptide: usize) -> Option<Mean> {
        let mut protein = self.proteins[self.library.identities[peptide].protein as usize];
        let has_others = protein.weight > self.shares[peptide];
        protein.add(self.peptides[peptide].value(), -self.shares[peptide]);
        has_others.then_some(protein)
    }
}

/// One run's part in the next round's levels: the mean of these over the runs, by their weights.
/// In the first round no level is known, and they are the plain log areas.
pub fn implied_levels(library: Library, levels: &[Level], fits: &[Fit]) -> Vec<Level> {
    let terms = Terms::new(library, levels, fits);
    let mut implied = vec![Level::default(); levels.len()];
    for fit in fits.iter().filter(|fit| is_clear(fit)) {
        let protein = library.identities[library.peptide(fit.ion)].protein;
        let change = terms.load + terms.proteins[protein as usize].value();
        implied[fit.ion as usize] = Level { level: fit.area.ln() - change, weight: weight(fit) };
    }
    implied
}

/// Fit for fit. The fits are in order of their ions.
pub fn contexts(library: Library, levels: &[Level], fits: &[Fit]) -> Vec<Context> {
    let terms = Terms::new(library, levels, fits);
    let mut seen = vec![(0.0, 0.0); terms.proteins.len()];
    let mut shows = vec![false; library.peptides.len()];
    fits.iter().filter(|fit| is_clear(fit)).for_each(|fit| shows[library.peptide(fit.ion)] = true);
    for (identity, &shows) in library.identities.iter().zip(&shows) {
        let counts = &mut seen[identity.protein as usize];
        *counts = (counts.0 + f32::from(shows), counts.1 + 1.0);
    }
    let measured = || terms.peptides.iter().enumerate().filter(|peptide| peptide.1.weight > 0.0);
    let protein_sd = scatter(measured().map(|peptide| peptide.1.value()));
    let peptide_sd =
        scatter(measured().filter_map(|(at, own)| Some(own.value() - terms.others(at)?.value())));
    let charges = Charges::new(&terms, fits);

    let context = |(fit, &(coelution, other)): (&Fit, &(f32, Option<&Fit>))| {
        let peptide = library.peptide(fit.ion);
        let mut context = Context { coelution, area_error: fit.area_error, ..Context::default() };
        if let protein @ 1.. = library.identities[peptide].protein {
            // Laplace's rule, so that a protein without other peptides counts neither way.
            let (showing, all) = seen[protein as usize];
            context.protein_seen = (showing - f32::from(shows[peptide]) + 1.0) / (all + 1.0) - 0.5;
        }
        let Some(excess) = terms.excess(fit) else { return context };
        let likelihood = |residual: f32, variance: f32, otherwise: f32| {
            let sd = variance.sqrt();
            let usual = OUTLIER_RANGE * student_t_density(residual / sd) / sd;
            (1.0 - OUTLIER_SHARE) * usual + OUTLIER_SHARE * otherwise
        };
        let by_protein = match terms.others(peptide) {
            Some(them) => {
                likelihood(excess - them.value(), peptide_sd.powi(2) + 1.0 / them.weight, 1.0)
            }
            None => likelihood(excess, protein_sd.powi(2), 1.0),
        };
        (context.by_protein, context.by_all) = (by_protein.ln(), by_protein.ln());
        let Some((other, residual)) = other.and_then(|it| Some((it, charges.residual(fit, it)?)))
        else {
            return context;
        };
        let variance = charges.sd.powi(2) + other.area_error.powi(2);
        context.by_all = likelihood(residual, variance, by_protein).ln();
        if other.area_error < fit.area_error {
            let own = (ERROR_INFLATION * fit.area_error).powi(2);
            let share = own / (own + variance);
            context.correction = -share * residual;
            // Charges share some errors, such as those of the shape, so none ends surer than the best.
            context.area_error = (fit.area_error * (1.0 - share).sqrt()).max(other.area_error);
        }
        context
    };
    fits.iter().zip(&charges.others).map(context).collect()
}

/// How the charge states of a run's peptides agree.
struct Charges<'a> {
    terms: &'a Terms<'a>,
    /// For each fit, its coelution, and the surest other charge state on its peak.
    others: Vec<(f32, Option<&'a Fit>)>,
    /// For each pair of charges. The spray may favour high or low ones throughout a run.
    tilts: BTreeMap<(u8, u8), f32>,
    sd: f32,
}

impl<'a> Charges<'a> {
    fn new(terms: &'a Terms<'a>, fits: &'a [Fit]) -> Self {
        let (library, mut others) = (terms.library, Vec::with_capacity(fits.len()));
        let channel = |fit: &Fit| library.ions[fit.ion as usize].channel;
        for of_peptide in fits.chunk_by(|a, b| library.peptide(a.ion) == library.peptide(b.ion)) {
            let clear: Vec<_> = of_peptide.iter().filter(|fit| is_clear(fit)).collect();
            for fit in of_peptide {
                let delay =
                    |other: &Fit| (other.apex - fit.apex).abs() / fit.sigma.min(other.sigma);
                let rest = || clear.iter().copied().filter(|other| other.ion != fit.ion);
                let nearest = rest().map(delay).fold(f32::INFINITY, f32::min);
                let on_peak =
                    rest().filter(|it| delay(it) < MAX_CHARGE_DELAY && channel(it) == channel(fit));
                let surest = on_peak.min_by(|a, b| a.area_error.total_cmp(&b.area_error));
                others.push((1.0 / (1.0 + (nearest / COELUTION_SD / 2.0).powi(2)), surest));
            }
        }
        let mut charges = Self { terms, others, tilts: BTreeMap::new(), sd: 0.0 };
        let clear = fits.iter().zip(&charges.others).filter(|it| is_clear(it.0));
        let pairs: Vec<_> = clear.filter_map(|(fit, other)| Some((fit, other.1?))).collect();
        let mut residuals = BTreeMap::<_, Vec<f32>>::new();
        for &(fit, other) in &pairs {
            residuals
                .entry(charges.kind(fit, other))
                .or_default()
                .extend(charges.residual(fit, other));
        }
        for (kind, residuals) in residuals {
            let share = residuals.len() as f32 / (residuals.len() as f32 + PRIOR_VALUES);
            charges.tilts.insert(kind, share * median(residuals.into_iter()).unwrap_or(0.0));
        }
        charges.sd = scatter(pairs.iter().filter_map(|&(fit, other)| charges.residual(fit, other)));
        charges
    }

    fn kind(&self, fit: &Fit, other: &Fit) -> (u8, u8) {
        let charge = |fit: &Fit| self.terms.library.ions[fit.ion as usize].charge;
        (charge(fit), charge(other))
    }

    fn residual(&self, fit: &Fit, other: &Fit) -> Option<f32> {
        let tilt = self.tilts.get(&self.kind(fit, other)).unwrap_or(&0.0);
        Some(self.terms.excess(fit)? - self.terms.excess(other)? - tilt)
    }
}
