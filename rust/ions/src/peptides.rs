//! Peptidoforms in ProForma, such as `[UNIMOD:1]-AM[UNIMOD:35]K`, as sums of their parts.

use std::collections::{BTreeSet, HashMap};

/// A mass, and then the atoms of C, H, N, O and S.
pub type Part = [f64; 6];

/// The residues and tags of a peptidoform, in order.
fn parts(mut form: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        form = form.strip_prefix('-').unwrap_or(form);
        let length = match form.chars().next()? {
            '[' => form.find(']').map_or(form.len(), |end| end + 1),
            letter => letter.len_utf8(),
        };
        let part;
        (part, form) = form.split_at(length);
        Some(part)
    })
}

/// The distinct tags of some peptidoforms.
pub fn tags(text: &str) -> BTreeSet<&str> {
    text.match_indices('[').filter_map(|(at, _)| parts(&text[at..]).next()).collect()
}

/// What each residue and tag adds to a peptide.
pub struct Parts<'a> {
    residues: [Part; 256],
    tags: HashMap<&'a str, Part>,
}

impl<'a> Parts<'a> {
    const UNKNOWN: Part = [f64::NAN, 0.0, 0.0, 0.0, 0.0, 0.0];

    pub fn new(known: impl Iterator<Item = (&'a str, Part)>) -> Self {
        let mut parts = Self { residues: [Self::UNKNOWN; 256], tags: HashMap::new() };
        for (name, part) in known {
            match name.as_bytes() {
                &[letter] => parts.residues[usize::from(letter)] = part,
                _ => _ = parts.tags.insert(name, part),
            }
        }
        parts
    }

    fn get(&self, name: &str) -> &Part {
        match name.as_bytes() {
            &[letter] => &self.residues[usize::from(letter)],
            _ => self.tags.get(name).unwrap_or(&Self::UNKNOWN),
        }
    }

    /// The sum of the parts and `ends`. The mass is NaN if a part is unknown, or if there is none.
    pub fn composition(&self, form: &str, ends: Part) -> Part {
        let mut total = if form.is_empty() { Self::UNKNOWN } else { ends };
        for part in parts(form) {
            total.iter_mut().zip(self.get(part)).for_each(|(total, value)| *total += value);
        }
        // To a nanodalton, so that isomers have the very same mass whatever the order of their parts.
        total[0] = (total[0] * 1e9).round() / 1e9;
        total
    }

    /// Append each residue's mass, or 0 if it is unknown. The end residues carry the termini's tags.
    pub fn residue_masses(&self, form: &str, masses: &mut Vec<f64>) {
        let (first, mut waiting) = (masses.len(), 0.0);
        for part in parts(form) {
            let mass = Some(self.get(part)[0]).filter(|mass| !mass.is_nan()).unwrap_or(0.0);
            match (part.starts_with('['), masses[first..].last_mut()) {
                (false, _) => masses.push(mass + std::mem::take(&mut waiting)),
                (true, Some(last)) => *last += mass,
                (true, None) => waiting += mass,
            }
        }
    }
}
