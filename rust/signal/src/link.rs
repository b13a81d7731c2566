//! The peak or feature that a fragment spectrum was taken from.

use std::ops::RangeInclusive;

/// A peak or a feature.
#[derive(Clone, Debug)]
pub struct Site {
    pub mz: f64,
    pub rt: f64,
    pub sigma_mz: f32,
    pub sigma_rt: f32,
    pub bounds: RangeInclusive<f64>,
    pub channel: u32,
    /// 0 if unknown.
    pub charge: i8,
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub mz: f64,
    pub rt: f64,
    pub channel: u32,
    pub charge: i8,
}

/// The nearest site within the tolerances, given in the site's sigmas. A site's bounds count as in
/// reach too, since spectra are often taken on a tail. One of the event's charge is preferred.
/// `sites` are in ascending m/z.
pub fn nearest(sites: &[Site], event: &Event, n_sigma_mz: f64, n_sigma_rt: f64) -> Option<usize> {
    let at = sites.partition_point(|site| site.mz < event.mz);
    let mz_distance =
        |index: &usize| (sites[*index].mz - event.mz).abs() / f64::from(sites[*index].sigma_mz);
    let near = |index: &usize| mz_distance(index) <= n_sigma_mz;
    let cost = |index: usize| {
        let site = &sites[index];
        let (delay, inside) = (
            (site.rt - event.rt).abs() / f64::from(site.sigma_rt),
            site.bounds.contains(&event.rt),
        );
        let other_charge = site.charge != 0 && event.charge != 0 && site.charge != event.charge;
        // Centres are known far better in m/z than a spectrum's time says where the apex is.
        let cost = 16.0 * mz_distance(&index).powi(2)
            + delay.min(n_sigma_rt).powi(2)
            + if inside { 0.0 } else { 4.0 };
        (site.channel == event.channel && (inside || delay <= n_sigma_rt)).then_some((
            other_charge,
            cost,
            index,
        ))
    };
    let candidates = (0..at).rev().take_while(near).chain((at..sites.len()).take_while(near));
    candidates
        .filter_map(cost)
        .min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))
        .map(|best| best.2)
}
