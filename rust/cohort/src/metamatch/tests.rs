use proptest::prelude::*;

use super::*;

fn item(run: u32, rt: f64, height: f32) -> Item {
    Item {
        mz: 500.0,
        rt,
        reach_mz: 0.01,
        reach_rt: 6.0,
        lead: 4.0,
        trail: 4.0,
        sigma_rt: 2.0,
        height,
        signal_to_noise: 20.0,
        run,
        kind: 0,
        identity: 0,
    }
}

/// With every cluster kept, and outliers sought up to `reach` seconds away.
fn matched(items: &[Item], reach: f64) -> Clusters {
    let presence = Presence { groups: &[Some(0); 5], required: &[1] };
    cluster(items, &[], &presence, &OutlierSearch { reach, cell_area: 1e4 })
}

/// Whether each item is in the first one's cluster.
fn with_first(items: &[Item], reach: f64) -> Vec<bool> {
    let membership = matched(items, reach).membership;
    membership.iter().map(|cluster| *cluster == membership[0]).collect()
}

#[test]
fn a_seed_at_the_edge_does_not_split_its_cluster() {
    let items =
        [item(0, 100.0, 9.0), item(1, 104.0, 5.0), item(2, 105.0, 5.0), item(3, 109.0, 5.0)];
    let found = matched(&items, 0.0);
    assert_eq!((found.clusters.len(), found.clusters[0].rt), (1, 104.5));
}

#[test]
fn a_peak_of_similar_height_beats_a_nearer_ripple() {
    let items = [item(0, 100.0, 1e5), item(1, 100.5, 1e2), item(1, 102.0, 9e4)];
    assert_eq!(with_first(&items, 0.0), [true, false, true]);
}

#[test]
fn a_compound_that_moves_by_itself_is_followed_but_a_steady_one_is_not_sought_far() {
    let moving: Vec<_> = (0..5).map(|run| item(run, 100.0 + 7.0 * f64::from(run), 5.0)).collect();
    assert_eq!(with_first(&moving, 0.0), [true; 5]);
    let steady = [100.0, 100.0, 100.0, 100.0, 114.0];
    let steady: Vec<_> = (0..5).zip(steady).map(|(run, rt)| item(run, rt, 5.0)).collect();
    assert_eq!(with_first(&steady, 0.0), [true, true, true, true, false]);
}

#[test]
fn another_mz_time_kind_or_identity_is_not_matched() {
    let (seed, twin) = (Item { identity: 1, ..item(0, 100.0, 9.0) }, item(1, 100.0, 5.0));
    assert_eq!(with_first(&[seed, twin], 0.0), [true, true]);
    for other in [
        Item { mz: 500.02, ..twin },
        Item { rt: 107.0, signal_to_noise: 4.0, ..twin },
        Item { rt: 130.0, ..twin },
        Item { kind: 1, ..twin },
        Item { identity: 2, ..twin },
    ] {
        assert_eq!(with_first(&[seed, other], 0.0), [true, false], "{other:?}");
    }
}

#[test]
fn a_cluster_is_kept_if_one_group_has_it_often_enough() {
    let presence = Presence { groups: &[Some(0), Some(0), Some(1), None], required: &[2, 2] };
    let kept = |runs: &[u32]| {
        let items: Vec<Item> = runs.iter().map(|&run| item(run, 100.0, 5.0)).collect();
        cluster(&items, &[], &presence, &OutlierSearch::default()).clusters.len()
    };
    assert_eq!([kept(&[0, 1]), kept(&[0, 2, 3])], [1, 0]);
}

#[test]
fn support_counts_the_members_beside_the_best() {
    let support = |runs: u32| {
        let items: Vec<Item> = (0..runs).map(|run| item(run, 100.0, 5.0)).collect();
        matched(&items, 0.0).clusters[0].support
    };
    assert_eq!(support(1), 0.0);
    assert!((support(3) - 2.0 * (1.0 + 2.0 * 10f32.ln())).abs() < 1e-4);
}

#[test]
fn only_a_clear_outlier_in_reach_joins_from_far_away() {
    let (seed, moved) = (item(0, 100.0, 9.0), item(1, 130.0, 8.0));
    assert_eq!(with_first(&[seed, moved], 60.0), [true, true]);
    assert_eq!(with_first(&[seed, moved], 20.0), [true, false]);
    assert_eq!(with_first(&[seed, Item { signal_to_noise: 4.0, ..moved }], 60.0), [true, false]);
}

#[test]
fn isomers_that_move_together_keep_their_order() {
    // The second run's first isomer lands on the first run's second.
    let items =
        [item(0, 120.0, 9.0), item(0, 100.0, 5.0), item(1, 120.0, 5.0), item(1, 140.0, 8.0)];
    assert_eq!(with_first(&items, 60.0), [true, false, false, true]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_index_finds_what_a_full_scan_finds(places in prop::collection::vec((499.9..500.1, 0.0..100.0), 1..200), mz in 499.8..500.2f64) {
        let items: Vec<Item> = places.iter().map(|&(mz, rt)| Item { mz, ..item(0, rt, 1.0) }).collect();
        let index = Index::new(&items);
        let mut found: Vec<usize> = index.near(&items[0], mz, (30.0, 70.0)).map(|(at, _)| index.original[at] as usize).collect();
        found.sort_unstable();
        let is_near = |item: &Item| (item.mz - mz).abs() <= f64::from(item.reach_mz) && (30.0..=70.0).contains(&item.rt);
        prop_assert_eq!(found, (0..items.len()).filter(|&at| is_near(&items[at])).collect::<Vec<_>>());
    }

    #[test]
    fn planted_compounds_come_back_whole(errors in prop::collection::vec((-0.004..0.004, -2.5..2.5, 1.0f32..1e3), 60)) {
        let plant = |(at, &(mz, rt, height)): (u32, &(f64, f64, f32))| {
            let compound = at / 5;
            Item { mz: 500.0 + 0.03 * f64::from(compound % 4) + mz, ..item(at % 5, 20.0 * f64::from(compound / 4) + rt, height) }
        };
        let found = matched(&(0..).zip(&errors).map(plant).collect::<Vec<_>>(), 0.0);
        prop_assert_eq!(found.clusters.len(), 12);
        prop_assert!(found.membership.chunks(5).all(|runs| runs.iter().all(|cluster| *cluster == runs[0])));
    }
}
