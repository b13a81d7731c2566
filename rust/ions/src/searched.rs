//! A search engine's peptides as peptidoforms.

#[derive(Clone, Debug)]
pub struct Modification {
    pub mass: f32,
    /// Without one, it is on the terminus itself.
    pub residue: Option<u8>,
    /// `n` or `c` if it is bound to that end.
    pub end: Option<u8>,
    pub tag: String,
    pub is_variable: bool,
}

#[derive(Clone, Debug)]
pub struct Peptide {
    pub sequence: String,
    /// The masses on its residues, and on its termini.
    pub added: Vec<f32>,
    pub ends: [Option<f32>; 2],
    pub decoy: bool,
    /// In ascending order.
    pub proteins: Vec<u32>,
}

pub struct Database {
    pub sequences: Vec<String>,
    /// The same, perhaps with L for I.
    pub as_searched: Vec<String>,
    /// The first that fits a site is taken.
    pub modifications: Vec<Modification>,
}

impl Database {
    /// With the letters of its first protein, and the number of its variable modifications.
    pub fn peptidoform(&self, peptide: &Peptide) -> (String, i8) {
        let in_protein = |&protein: &u32| {
            let start = self.as_searched.get(protein as usize)?.find(&peptide.sequence)?;
            self.sequences[protein as usize].get(start..start + peptide.sequence.len())
        };
        let first = peptide.proteins.first().filter(|_| !peptide.decoy);
        let letters = first.and_then(in_protein).unwrap_or(&peptide.sequence);
        let mut variable = 0;
        let mut tag = |mass: f32, residue: Option<u8>, end: Option<u8>| {
            let fits = |it: &&Modification| {
                it.mass == mass && it.residue == residue && (it.end.is_none() || it.end == end)
            };
            let found = self.modifications.iter().filter(|_| mass != 0.0).find(fits)?;
            variable += i8::from(found.is_variable);
            Some(found.tag.as_str())
        };
        let mut form = String::new();
        if let Some(tag) = peptide.ends[0].and_then(|mass| tag(mass, None, Some(b'n'))) {
            form.extend([tag, "-"]);
        }
        for (at, (letter, &mass)) in letters.bytes().zip(&peptide.added).enumerate() {
            let end = if at == 0 { Some(b'n') } else { (at + 1 == letters.len()).then_some(b'c') };
            form.push(letter.into());
            form.extend(tag(mass, Some(letter), end));
        }
        if let Some(tag) = peptide.ends[1].and_then(|mass| tag(mass, None, Some(b'c'))) {
            form.extend(["-", tag]);
        }
        (form, variable)
    }
}
