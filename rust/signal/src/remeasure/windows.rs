//! The windows in which a run's clusters are measured, and how those that overlap are parted.

/// Where a cluster is expected in a run, in seconds.
#[derive(Clone, Debug)]
pub struct Window {
    pub mz: f64,
    pub apex: f64,
    pub start: f64,
    pub end: f64,
    /// The bounds of the run's own peak, if it has one. Those above grow towards them.
    pub detected: Option<(f64, f64)>,
    /// The cluster's usual Gaussian width.
    pub sigma: f64,
}

impl Window {
    fn widest(&self) -> (f64, f64) {
        let (start, end) = self.detected.unwrap_or((self.start, self.end));
        (start.min(self.start), end.max(self.end))
    }
}

/// Cut overlapping windows apart, and say for each whether it is to be measured. A gap is not
/// filled from the points of another window. The windows are in ascending m/z, and `tolerance`
/// gives the distance in Th within which two of them read the same points.
pub(super) fn separate(windows: &mut [Window], tolerance: impl Fn(f64) -> f64) -> Vec<bool> {
    let mut pairs = Vec::new();
    for (at, window) in windows.iter().enumerate() {
        let limit = window.mz + tolerance(window.mz);
        let near = windows.iter().enumerate().skip(at + 1).take_while(|other| other.1.mz <= limit);
        let overlapping = near.filter(|(_, other)| {
            let (one, two) = (window.widest(), other.widest());
            two.0 < one.1 && one.0 < two.1
        });
        pairs.extend(overlapping.map(|(other_at, other)| {
            if window.apex <= other.apex { (at, other_at) } else { (other_at, at) }
        }));
    }
    let mut is_measured = vec![true; windows.len()];
    for &(earlier, later) in &pairs {
        for (gap, other) in [(later, earlier), (earlier, later)] {
            let is_inside =
                (windows[other].start..=windows[other].end).contains(&windows[gap].apex);
            is_measured[gap] &=
                windows[gap].detected.is_some() || !is_measured[other] || !is_inside;
        }
    }
    for (earlier, later) in pairs {
        if !(is_measured[earlier] && is_measured[later]) {
            continue;
        }
        let (first_end, second_start) = (windows[earlier].end, windows[later].start);
        if let Some((_, end)) = &mut windows[earlier].detected {
            *end = end.min(second_start);
        }
        if let Some((start, _)) = &mut windows[later].detected {
            *start = start.max(first_end);
        }
        let (first, second) = (&windows[earlier], &windows[later]);
        let are_resolved = second.apex - first.apex > first.sigma.max(second.sigma);
        if !are_resolved || first.end <= second.start {
            continue;
        }
        // A bound that lies between the two apexes marks the valley.
        let cut = match (first.end < second.apex, second.start > first.apex) {
            (true, true) => (first.end + second.start) / 2.0,
            (true, false) => first.end,
            (false, true) => second.start,
            (false, false) => (first.apex + second.apex) / 2.0,
        };
        (windows[earlier].end, windows[later].start) = (cut, cut);
    }
    is_measured
}
