//! A piecewise-linear function of retention time.

#[derive(Clone, Debug, PartialEq)]
pub struct Warp {
    /// Strictly ascending, and at least two.
    pub rt: Vec<f64>,
    pub aligned: Vec<f64>,
}

impl Warp {
    pub fn identity(start: f64, end: f64) -> Self {
        Self { rt: vec![start, end], aligned: vec![start, end] }
    }

    /// Outside the knots, the shift at the nearer end continues.
    ///
    /// ```
    /// let warp = mzloom_cohort::warp::Warp { rt: vec![0.0, 10.0], aligned: vec![1.0, 21.0] };
    /// assert_eq!([5.0, 12.0].map(|rt| warp.apply(rt)), [11.0, 23.0]);
    /// ```
    pub fn apply(&self, rt: f64) -> f64 {
        let right = self.rt.partition_point(|&knot| knot < rt).clamp(1, self.rt.len() - 1);
        let share =
            ((rt - self.rt[right - 1]) / (self.rt[right] - self.rt[right - 1])).clamp(0.0, 1.0);
        let shift = |knot: usize| self.aligned[knot] - self.rt[knot];
        rt + shift(right - 1) * (1.0 - share) + shift(right) * share
    }

    /// Before `start` and after `end`, keep the shift that holds there.
    pub fn hold_outside(&mut self, (start, end): (f64, f64)) {
        // The knots next to the range stay, so that the map within it does not change.
        let first = self.rt.partition_point(|&rt| rt <= start).saturating_sub(1);
        let last = self.rt.partition_point(|&rt| rt < end).clamp(first, self.rt.len() - 1);
        for knot in (0..first).chain(last + 1..self.rt.len()) {
            let nearest = knot.clamp(first, last);
            self.aligned[knot] = self.rt[knot] + self.aligned[nearest] - self.rt[nearest];
        }
    }

    /// Move knots as needed for the slope to be at least `min_slope`. The corrections from the
    /// left and from the right are averaged, so that neither end is dragged along.
    pub fn make_increasing(&mut self, min_slope: f64) {
        let (mut forward, mut backward) = (self.aligned.clone(), self.aligned.clone());
        let rise = |knot: usize| min_slope * (self.rt[knot] - self.rt[knot - 1]);
        for knot in 1..forward.len() {
            forward[knot] = forward[knot].max(forward[knot - 1] + rise(knot));
        }
        for knot in (1..backward.len()).rev() {
            backward[knot - 1] = backward[knot - 1].min(backward[knot] - rise(knot));
        }
        self.aligned = forward.iter().zip(backward).map(|(a, b)| (a + b) / 2.0).collect();
    }
}

/// `segments + 1` evenly spaced values.
pub(crate) fn knots(start: f64, end: f64, segments: usize) -> Vec<f64> {
    let mut knots: Vec<f64> =
        (0..segments).map(|knot| start + (end - start) * knot as f64 / segments as f64).collect();
    knots.push(end);
    knots
}
