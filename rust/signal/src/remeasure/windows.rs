//! The windows in which a run's clusters are measured, and how those that overlap are parted.

/// Isomers are fitted together if their apexes lie this many sigmas apart. Nearer ones cannot be
/// told apart, and further ones do not touch.
const ISOMER_SIGMAS: (f64, f64) = (1.5, 6.0);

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
    /// Whether enough runs have it as a peak of its own that it is sought as a shoulder in others.
    pub is_established: bool,
}

impl Window {
    pub(super) fn widest(&self) -> (f64, f64) {
        let (start, end) = self.detected.unwrap_or((self.start, self.end));
        (start.min(self.start), end.max(self.end))
    }
}

/// The sets of established windows that follow each other closely at one m/z, each in order of
/// time. The arguments are those of [`separate`].
pub(super) fn isomer_groups(windows: &[Window], tolerance: impl Fn(f64) -> f64) -> Vec<Vec<usize>> {
    let mut order: Vec<usize> =
        (0..windows.len()).filter(|&at| windows[at].is_established).collect();
    let is_one_mz =
        |&a: &usize, &b: &usize| windows[b].mz - windows[a].mz <= tolerance(windows[a].mz);
    let touch = |&a: &usize, &b: &usize| {
        let (first, second) = (&windows[a], &windows[b]);
        let sigmas = (second.apex - first.apex) / first.sigma.min(second.sigma);
        (ISOMER_SIGMAS.0..ISOMER_SIGMAS.1).contains(&sigmas) && is_one_mz(&a.min(b), &a.max(b))
    };
    let mut groups = Vec::new();
    for same_mz in order.chunk_by_mut(is_one_mz) {
        same_mz.sort_by(|&a, &b| windows[a].apex.total_cmp(&windows[b].apex));
        groups.extend(same_mz.chunk_by(touch).filter(|it| it.len() > 1).map(<[usize]>::to_vec));
    }
    groups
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
