//! One run's retention times onto a reference run's.
//!
//! 1. Warp2D finds the warp to within a peak width from the strongest landmarks.
//! 2. Landmarks that are each other's best partner under that warp are paired.
//! 3. A smooth curve through the pairs gives the final map, far finer than Warp2D's grid.
//!    Beyond the outermost pairs, its shift stays as it is.
//! 4. The map must beat the recorded times, and a constant shift, on pairs that were held out from
//!    its fit. Otherwise the simpler one is taken.
//! 5. Where pairs are few, the same is done with shifted masses. A run that does not clearly beat
//!    this decoy is left as it is.

use std::collections::BTreeMap;

use mzloom_signal::stats::{SIGMA_PER_MAD, median};

use crate::held_out::simpler_shift;
use crate::landmarks::{Landmark, Pair, distinctive, highest, pairs, similarity, typical_sigma_rt};
use crate::smooth;
use crate::warp::{Warp, knots};
use crate::warp2d::{self, Link, Plan};

const MIN_PAIRS: usize = 5;
/// A nominal mass shift with a typical mass defect, which lands among real ions.
const DECOY_SHIFT: f64 = 11.0055;
pub const MIN_SLOPE: f64 = 0.05;
/// Partners are sought within so many times the scatter of the pairs.
const REACH: f64 = 5.0;
/// Pairs further from the curve than so many times their scatter do not extend its range.
const OUTLIER_SIGMAS: f64 = 3.0;
/// A pair is a straggler if the next two lie further off than so many mean spacings, and than this
/// share of the run.
const STRAGGLER_SPACINGS: f64 = 10.0;
const STRAGGLER_SHARE: f64 = 0.05;
/// How far compounds stray is judged by so many of the highest landmarks.
const STRAY_LANDMARKS: usize = 300;
/// The furthest are ignored, this share but at least so many, since some are chance pairs.
const CHANCE_STRAYS: (f64, usize) = (0.02, 3);
/// No compound strays by more than this share of the run.
const MAX_STRAY: f64 = 0.2;
/// A pair with this weight is alike in both m/z and height.
const ALIKE: f32 = 0.5;

#[derive(Clone, Copy, Debug)]
pub struct AlignSettings {
    /// The largest shift, the length of a segment and the finest step, in seconds; from the data if `None`.
    pub slack: Option<f64>,
    pub window: Option<f64>,
    pub step: Option<f64>,
    pub peaks_per_window: usize,
    /// The share of the run's length added at each end, so that the outer nodes can move freely.
    pub expand: f64,
    pub similarity_peaks: usize,
    pub refine: bool,
}

impl Default for AlignSettings {
    fn default() -> Self {
        Self {
            slack: None,
            window: None,
            step: None,
            peaks_per_window: 100,
            expand: 0.02,
            similarity_peaks: 2000,
            refine: true,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Alignment {
    pub warp: Warp,
    /// False if the runs have too little in common; the warp is then the identity.
    pub aligned: bool,
    pub pairs: usize,
    /// The robust standard deviation of the pairs' times after alignment, in seconds.
    pub rt_scatter: f64,
    /// How far the compounds that move most against their neighbours remain apart, in seconds.
    pub rt_stray: f64,
    /// The run's m/z less the reference's.
    pub mz_shift_ppm: f64,
    pub similarity_before: f64,
    pub similarity_after: f64,
}

/// `span` is the run's first and last time. `anchors` are times in the run and in the reference
/// that are known to belong together, such as those of identified peptides.
pub fn align(
    run: &[Landmark],
    reference: &[Landmark],
    span: (f64, f64),
    anchors: &[(f64, f64)],
    settings: &AlignSettings,
) -> Alignment {
    let span = (span.0, span.1.max(span.0 + 1.0));
    let (run, reference) = (distinctive(run), distinctive(reference));
    let mut matched = Matched::new(&run, &reference, span, anchors, settings);
    let mut aligned = matched.pairs.len() + anchors.len() >= MIN_PAIRS;
    if aligned
        && anchors.len() < 2 * MIN_PAIRS
        && matched.pairs.len() < 100.max(run.len().min(reference.len()) / 4)
    {
        let shift = |landmark: &Landmark| Landmark { mz: landmark.mz + DECOY_SHIFT, ..*landmark };
        let shifted: Vec<Landmark> = run.iter().map(shift).collect();
        let decoy = Matched::new(&shifted, &reference, span, &[], settings);
        aligned = matched.pairs.len() >= MIN_PAIRS + 2 * decoy.pairs.len();
    }

    let (mut warp, mut rt_scatter) = (Warp::identity(span.0, span.1), 0.0);
    if aligned {
        let mut fitted = matched.curve(span, anchors);
        if settings.refine {
            // Pairs chosen around the rough warp lean towards it; choose them again.
            matched.pair_up(&fitted.warp, (REACH * fitted.scatter).max(matched.sigma));
            fitted = matched.curve(span, anchors);
        } else {
            let rt = knots(span.0, span.1, 4 * matched.warp.rt.len());
            fitted.warp =
                Warp { aligned: rt.iter().map(|&rt| matched.warp.apply(rt)).collect(), rt };
            fitted.warp.hold_outside(fitted.anchored);
        }
        rt_scatter = fitted.scatter;
        warp = match fitted.simpler_shift {
            Some(shift) => Warp { aligned: vec![span.0 + shift, span.1 + shift], ..warp },
            None => fitted.warp,
        };
    }
    matched.figures(warp, aligned, rt_scatter, settings.similarity_peaks)
}

/// How well a warp that was found in another way brings the landmarks together.
pub fn assess(
    run: &[Landmark],
    reference: &[Landmark],
    warp: Warp,
    similarity_peaks: usize,
) -> Alignment {
    let (run, reference) = (distinctive(run), distinctive(reference));
    let span = (warp.rt[0], warp.rt[warp.rt.len() - 1]);
    let mut matched = Matched::unpaired(&run, &reference, span);
    matched.warp = warp.clone();
    let scatter = matched.pair_up_freely((span.1 - span.0) / 8.0);
    matched.figures(warp, true, scatter, similarity_peaks)
}

/// The smooth map through the pairs.
struct Fitted {
    warp: Warp,
    /// The robust standard deviation of the pairs around it.
    scatter: f64,
    /// The times of the first and the last pair that it follows.
    anchored: (f64, f64),
    /// The constant shift, 0 if possible, that does as well on held-out pairs.
    simpler_shift: Option<f64>,
}

struct Matched<'a> {
    run: &'a [Landmark],
    reference: &'a [Landmark],
    candidates: Vec<Pair>,
    /// The standard deviation of the overlap of two typical peaks.
    sigma: f64,
    warp: Warp,
    pairs: Vec<Pair>,
}

impl<'a> Matched<'a> {
    fn unpaired(run: &'a [Landmark], reference: &'a [Landmark], span: (f64, f64)) -> Self {
        let least = (span.1 - span.0) * 1e-5;
        let sigma = typical_sigma_rt(run).hypot(typical_sigma_rt(reference)).max(least);
        let (candidates, warp) = (pairs(run, reference), Warp::identity(span.0, span.1));
        Self { run, reference, candidates, sigma, warp, pairs: Vec::new() }
    }

    fn new(
        run: &'a [Landmark],
        reference: &'a [Landmark],
        span: (f64, f64),
        anchors: &[(f64, f64)],
        settings: &AlignSettings,
    ) -> Self {
        let (mut matched, length) = (Self::unpaired(run, reference, span), span.1 - span.0);
        matched.warp = matched.warp2d(span, anchors, settings);
        let scatter = matched.pair_up_freely(length / 8.0);
        // Where ions stray by more than their width, sharp peaks lock onto chance overlaps.
        if scatter > matched.sigma {
            matched.sigma = scatter;
            matched.warp = matched.warp2d(span, anchors, settings);
            matched.pair_up_freely(length / 8.0);
        }
        matched
    }

    fn figures(&self, warp: Warp, aligned: bool, rt_scatter: f64, peaks: usize) -> Alignment {
        let ppm = |pair: &Pair| {
            (self.run[pair.own as usize].mz / self.reference[pair.other as usize].mz - 1.0) * 1e6
        };
        let shift = median(&mut self.pairs.iter().map(ppm).collect::<Vec<_>>());
        let (own, others) = (highest(self.run, peaks), highest(self.reference, peaks));
        let moved = |landmark: &Landmark| Landmark { rt: warp.apply(landmark.rt), ..*landmark };
        Alignment {
            aligned,
            pairs: self.pairs.len(),
            rt_scatter,
            rt_stray: if aligned { self.stray(&warp) } else { 0.0 },
            mz_shift_ppm: shift.filter(|_| aligned).unwrap_or(0.0),
            similarity_before: similarity(&own, &others),
            similarity_after: similarity(&own.iter().map(moved).collect::<Vec<_>>(), &others),
            warp,
        }
    }

    /// Pair up within a reach that shrinks from `widest` to a few times the pairs' own scatter,
    /// and return that scatter.
    fn pair_up_freely(&mut self, widest: f64) -> f64 {
        let (warp, mut scatter) = (self.warp.clone(), f64::INFINITY);
        for _ in 0..4 {
            self.pair_up(&warp, (REACH * scatter).min(widest).max(2.5 * self.sigma));
            let error = |pair: &Pair| {
                (warp.apply(self.run[pair.own as usize].rt)
                    - self.reference[pair.other as usize].rt)
                    .abs()
            };
            scatter = SIGMA_PER_MAD
                * median(&mut self.pairs.iter().map(error).collect::<Vec<_>>()).unwrap_or(0.0);
        }
        scatter
    }

    fn warp2d(&self, span: (f64, f64), anchors: &[(f64, f64)], settings: &AlignSettings) -> Warp {
        let (run, reference, sigma, length) =
            (self.run, self.reference, self.sigma, span.1 - span.0);
        // A segment needs room for several peak widths, and enough landmarks to outvote chance.
        let window = settings.window.unwrap_or(
            (6.0 * sigma)
                .max(length * 40.0 / run.len().min(reference.len()).max(1) as f64)
                .max(length / 48.0),
        );
        let (start, end) = (span.0 - settings.expand * length, span.1 + settings.expand * length);
        let plan = Plan {
            start,
            end,
            slack: settings.slack.unwrap_or(length / 2.0),
            sigma,
            segments: (((end - start) / window).round() as usize).clamp(1, 1000),
            min_step: settings.step.unwrap_or(0.0),
        };
        let (own, others) = (
            spread(run, &plan, settings.peaks_per_window),
            spread(reference, &plan, 2 * settings.peaks_per_window),
        );
        let strong = pairs(&own, &others);
        let mut rivals = vec![0.0f32; own.len()];
        strong.iter().for_each(|pair| rivals[pair.own as usize] += pair.weight);
        // An m/z that peaks again and again, as background does, overlaps under any warp.
        let link = |pair: &Pair| Link {
            rt: own[pair.own as usize].rt,
            reference_rt: others[pair.other as usize].rt,
            weight: pair.weight / rivals[pair.own as usize].max(1.0),
        };
        let known = anchors.iter().step_by(anchors.len().div_ceil(2000).max(1));
        let known = known.map(|&(rt, reference_rt)| Link { rt, reference_rt, weight: 2.0 });
        warp2d::warp(&strong.iter().map(link).chain(known).collect::<Vec<_>>(), &plan)
    }

    /// Keep the candidates within `reach` seconds that are each other's best.
    fn pair_up(&mut self, warp: &Warp, reach: f64) {
        // A landmark that falls beyond the reference's ends has only false partners there.
        let times = || self.reference.iter().map(|landmark| landmark.rt);
        let covered = times().fold(f64::MAX, f64::min) - self.sigma
            ..=times().fold(f64::MIN, f64::max) + self.sigma;
        let moved = self.run.iter().map(|landmark| warp.apply(landmark.rt));
        let moved: Vec<f64> =
            moved.map(|rt| if covered.contains(&rt) { rt } else { f64::INFINITY }).collect();
        let merit = |pair: &Pair| {
            let distance =
                (moved[pair.own as usize] - self.reference[pair.other as usize].rt) / reach;
            pair.weight * (1.0 - distance * distance) as f32
        };
        let (mut own_best, mut other_best) =
            (vec![0.0f32; self.run.len()], vec![0.0f32; self.reference.len()]);
        for pair in &self.candidates {
            own_best[pair.own as usize] = own_best[pair.own as usize].max(merit(pair));
            other_best[pair.other as usize] = other_best[pair.other as usize].max(merit(pair));
        }
        let mutual = |pair: &&Pair| {
            merit(pair) >= own_best[pair.own as usize].max(other_best[pair.other as usize]).max(0.1)
        };
        self.pairs = self.candidates.iter().filter(mutual).copied().collect();
    }

    /// The distance that the warp leaves between the highest landmarks that it fits worst: those
    /// with a partner, and those without one that are like an unpaired landmark of the reference.
    fn stray(&self, warp: &Warp) -> f64 {
        let least = |landmarks: &[Landmark]| {
            let heights = highest(landmarks, STRAY_LANDMARKS).into_iter().map(|one| one.height);
            heights.fold(f32::INFINITY, f32::min)
        };
        let (least, least_in_reference) = (least(self.run), least(self.reference));
        let distance = |pair: &Pair| {
            (warp.apply(self.run[pair.own as usize].rt) - self.reference[pair.other as usize].rt)
                .abs()
        };
        let is_high = |pair: &&Pair| {
            self.run[pair.own as usize].height >= least
                && self.reference[pair.other as usize].height >= least_in_reference
        };
        let mut is_paired = (vec![false; self.run.len()], vec![false; self.reference.len()]);
        for pair in &self.pairs {
            (is_paired.0[pair.own as usize], is_paired.1[pair.other as usize]) = (true, true);
        }
        let mut nearest = vec![f64::INFINITY; self.run.len()];
        let unpaired = self.candidates.iter().filter(|pair| {
            pair.weight > ALIKE
                && !is_paired.0[pair.own as usize]
                && !is_paired.1[pair.other as usize]
        });
        for pair in self.pairs.iter().chain(unpaired).filter(is_high) {
            nearest[pair.own as usize] = nearest[pair.own as usize].min(distance(pair));
        }
        let length = warp.rt[warp.rt.len() - 1] - warp.rt[0];
        nearest.retain(|&distance| distance < MAX_STRAY * length);
        nearest.sort_by(|a, b| b.total_cmp(a));
        let ignored = ((CHANCE_STRAYS.0 * nearest.len() as f64) as usize).max(CHANCE_STRAYS.1);
        nearest.get(ignored).copied().unwrap_or(0.0)
    }

    fn curve(&self, span: (f64, f64), anchors: &[(f64, f64)]) -> Fitted {
        let times = self
            .pairs
            .iter()
            .map(|pair| (self.run[pair.own as usize].rt, self.reference[pair.other as usize].rt));
        let point = |(rt, reference_rt): (f64, f64)| {
            ((rt, reference_rt - rt), reference_rt - self.warp.apply(rt))
        };
        let (points, guess): (Vec<_>, Vec<_>) =
            times.chain(anchors.iter().copied()).map(point).unzip();
        let segments = (((span.1 - span.0) / (2.0 * self.sigma)) as usize).clamp(2, 200);
        let curve = smooth::fit(&points, &guess, span.0, span.1, segments);
        let rt = knots(span.0, span.1, segments);
        let mut warp = Warp {
            aligned: rt.iter().zip(&curve.values).map(|(rt, shift)| rt + shift).collect(),
            rt,
        };
        let limit = (OUTLIER_SIGMAS * curve.scatter).max(self.sigma / 2.0);
        let followed =
            points.iter().filter(|(rt, shift)| (warp.apply(*rt) - rt - shift).abs() <= limit);
        let anchored = anchored(followed.map(|point| point.0).collect(), span);
        warp.hold_outside(anchored);
        warp.make_increasing(MIN_SLOPE);
        let simpler_shift = simpler_shift(&points, &curve, typical_sigma_rt(self.run));
        Fitted { warp, scatter: curve.scatter, anchored, simpler_shift }
    }
}

/// The first and the last of the pairs' times, less stragglers. A curve can bend to any single pair
/// that lies far from the others, so following it proves nothing.
fn anchored(mut times: Vec<f64>, span: (f64, f64)) -> (f64, f64) {
    times.sort_by(f64::total_cmp);
    let far = (span.1 - span.0) * (STRAGGLER_SPACINGS / times.len() as f64).max(STRAGGLER_SHARE);
    let is_close = |three: &&[f64]| three[2] - three[0] <= far;
    let ends = times.windows(3).find(is_close).zip(times.windows(3).rfind(is_close));
    ends.map_or(span, |(first, last)| (first[0], last[2]))
}

/// The highest `count` landmarks of each segment, in ascending m/z.
fn spread(landmarks: &[Landmark], plan: &Plan, count: usize) -> Vec<Landmark> {
    let mut segments = BTreeMap::<i64, Vec<Landmark>>::new();
    for landmark in landmarks {
        let segment = (landmark.rt - plan.start) / (plan.end - plan.start) * plan.segments as f64;
        segments.entry(segment.floor() as i64).or_default().push(*landmark);
    }
    highest(
        &segments.values().flat_map(|segment| highest(segment, count)).collect::<Vec<_>>(),
        usize::MAX,
    )
}
