use std::path::PathBuf;

use super::*;
use crate::simulate::{Recording, Sample, gaussian};

/// Two peaks at one m/z, with a gap too long for a step, and one that is 100,000 times higher.
fn recording() -> Recording {
    let (early, late) = (gaussian(30.0, 2e4), gaussian(200.0, 5e4));
    let sample = Sample::default().peptide(500.0, 2, move |rt| early(rt) + late(rt));
    sample.peptide(731.4, 3, gaussian(120.0, 2e9)).record()
}

struct Scratch(PathBuf);

impl Scratch {
    fn new(name: &str) -> Self {
        Self(std::env::temp_dir().join(format!("mzloom-{}-{name}", std::process::id())))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        std::fs::remove_file(&self.0).unwrap();
    }
}

#[test]
fn only_the_last_digits_of_intensities_are_lost() {
    let (Recording { map, noise }, file) = (recording(), Scratch::new("whole"));
    save(&file.0, &[(map.clone(), noise)]).unwrap();
    let (mut loaded, loaded_noise) = load(&file.0).unwrap().remove(0);
    for (intensity, original) in loaded.intensities.iter_mut().zip(&map.intensities) {
        assert!((*intensity / original - 1.0).abs() < 8e-6);
        *intensity = *original;
    }
    assert_eq!(loaded, map);
    assert_eq!(bytemuck::bytes_of(&loaded_noise), bytemuck::bytes_of(&noise));
}

#[test]
fn the_first_layout_is_read() {
    let (Recording { map, .. }, file) = (recording(), Scratch::new("first"));
    let out = &mut bytemuck::cast_slice(&[1u64, 1]).to_vec();
    put(out, &[map.channel.polarity as u8, map.axis.analyzer as u8]).unwrap();
    put(out, &[f64::NAN, map.axis.coefficient, map.origin]).unwrap();
    put(out, &map.rt).unwrap();
    put(out, &map.floor).unwrap();
    put(out, &[map.block_bits]).unwrap();
    put(out, &map.block_starts).unwrap();
    let points = map.keys.iter().zip(&map.intensities);
    put(out, &points.map(|(&key, value)| [key, value.to_bits()]).collect::<Vec<_>>()).unwrap();
    put(out, &[[0.0f32; 21]]).unwrap();
    std::fs::write(&file.0, out).unwrap();
    assert_eq!(load(&file.0).unwrap()[0].0, map);
}

#[test]
fn a_file_that_is_cut_short_is_an_error() {
    let (Recording { map, noise }, file) = (recording(), Scratch::new("short"));
    save(&file.0, &[(map, noise)]).unwrap();
    let whole = std::fs::read(&file.0).unwrap();
    for length in (0..50).map(|step| whole.len() * step / 50).chain([whole.len() - 1]) {
        std::fs::write(&file.0, &whole[..length]).unwrap();
        assert!(load(&file.0).is_err(), "{length} bytes");
    }
}
