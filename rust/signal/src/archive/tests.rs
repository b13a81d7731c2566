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
fn a_file_that_is_cut_short_is_an_error() {
    let (Recording { map, noise }, file) = (recording(), Scratch::new("short"));
    save(&file.0, &[(map, noise)]).unwrap();
    let whole = std::fs::read(&file.0).unwrap();
    for length in (0..50).map(|step| whole.len() * step / 50).chain([whole.len() - 1]) {
        std::fs::write(&file.0, &whole[..length]).unwrap();
        assert!(load(&file.0).is_err(), "{length} bytes");
    }
}
