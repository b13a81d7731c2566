//! Peptide-spectrum matches from mzIdentML, pepXML and OpenMS's formats.
//!
//! The readers report what the file says and judge nothing: peptides keep their modifications as
//! names, accessions or mass shifts in brackets, and every numeric score is kept under its name.

mod idxml;
mod masses;
mod mzid;
mod pepxml;

use std::collections::HashMap;
use std::path::Path;

use crate::limits::Limit;
use crate::xml::{Document, Element, Handler};
use crate::{Error, Fault};

const EXPECTED: &str = "an mzIdentML, pepXML, idXML, featureXML or consensusXML file";
/// Score columns beyond so many are left out; real files have a few dozen.
const MAX_SCORES: usize = 200;
/// In characters: longer than any real accession, and a bound on what each hit copies.
const MAX_ACCESSION: usize = 256;
const CROSSLINKED: &str = "it is crosslinked, or one of a pair of peptides";

/// What the hits of one spectrum share.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    /// The spectra file, as the search named it.
    pub source: String,
    /// The native identifier, if given.
    pub spectrum: String,
    pub title: String,
    pub scan: Option<i64>,
    /// In seconds, if the file is right about its unit.
    pub rt: Option<f64>,
    /// The number and the time of the feature that it is assigned to.
    pub feature: Option<(u32, f64)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hit {
    /// An index into the queries.
    pub query: usize,
    pub peptide: String,
    pub charge: Option<i32>,
    pub precursor_mz: Option<f64>,
    /// The peptide's neutral mass, as the search computed it.
    pub mass: Option<f64>,
    pub rank: Option<u32>,
    pub proteins: Vec<String>,
    /// The residues before and after it in its first protein; `-` at an end.
    pub flanks: [String; 2],
    pub adduct: String,
    /// Its sites' probabilities as PTMProphet writes them, with a `|` after each modification.
    pub sites: String,
    pub decoy: Option<bool>,
    pub passes: Option<bool>,
    /// Why it cannot be taken for the linear peptide that it names.
    pub fault: Option<&'static str>,
}

#[derive(Debug, Default)]
pub struct Psms {
    pub format: &'static str,
    /// Every spectra file that the file names, even one without hits.
    pub sources: Vec<String>,
    pub queries: Vec<Query>,
    pub hits: Vec<Hit>,
    /// A value for each hit, NaN where it has none.
    pub scores: Vec<(String, Vec<f64>)>,
    /// The scores that the file marks as its main ones, and whether higher is better.
    pub main_scores: Vec<(String, bool)>,
    columns: HashMap<String, usize>,
}

impl Query {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.source.len() + self.spectrum.len() + self.title.len()
    }
}

impl Hit {
    fn bytes(&self) -> usize {
        let proteins = self.proteins.iter().map(|protein| size_of::<String>() + protein.len());
        size_of::<Self>() + self.peptide.len() + self.sites.len() + proteins.sum::<usize>()
    }
}

impl Psms {
    /// Give the latest hit a score. Text that is not a number is no score.
    fn score(&mut self, name: &str, text: &str) {
        let (Ok(value), Some(hit)) = (text.trim().parse::<f64>(), self.hits.len().checked_sub(1))
        else {
            return;
        };
        let column = match self.columns.get(name) {
            Some(&column) => column,
            None if self.scores.len() >= MAX_SCORES => return,
            None => {
                self.columns.insert(name.to_owned(), self.scores.len());
                self.scores.push((name.to_owned(), Vec::new()));
                self.scores.len() - 1
            }
        };
        let values = &mut self.scores[column].1;
        values.resize(hit + 1, f64::NAN);
        values[hit] = value;
    }

    /// Start a hit of the latest query.
    fn hit(&mut self, hit: Hit) {
        if self.queries.is_empty() {
            self.queries.push(Query::default());
        }
        self.hits.push(Hit { query: self.queries.len() - 1, ..hit });
    }

    fn place(&self, inside_query: bool) -> Option<String> {
        inside_query.then(|| format!("result number {}", self.queries.len()))
    }
}

/// Hits copy what they refer to, so a small file could stand for very much text.
fn run<H: Handler + Default + AsMut<Psms>>(
    path: &Path,
    mut document: Document,
) -> Result<Psms, Error> {
    let (mut handler, limit) = (H::default(), Limit::results(path));
    let (mut queries, mut hits, mut bytes) = (0, 0, 0);
    while document.step(&mut handler)? {
        // The latest of each may still grow.
        let psms = handler.as_mut();
        for query in
            psms.queries.iter().rev().skip(1).take(psms.queries.len().saturating_sub(queries + 1))
        {
            (queries, bytes) = (queries + 1, bytes + query.bytes());
        }
        for hit in psms.hits.iter().rev().skip(1).take(psms.hits.len().saturating_sub(hits + 1)) {
            (hits, bytes) = (hits + 1, bytes + hit.bytes() + 8 * psms.scores.len());
        }
        let open = psms.hits.last().map_or(0, |hit| hit.proteins.len() * size_of::<String>());
        limit
            .check((bytes + open) as u64)
            .map_err(|fault| Error::new(path, handler.place(), fault))?;
    }
    Ok(std::mem::take(handler.as_mut()))
}

/// Some engines put a protein's whole description there.
fn accession(element: &Element) -> Result<String, Fault> {
    Ok(element.string("accession")?.chars().take(MAX_ACCESSION).collect())
}

pub fn read(path: &Path) -> Result<Psms, Error> {
    let document = Document::open(path, EXPECTED)?;
    let (format, mut psms) = match document.root().name() {
        "mzIdentML" if is_first_version(&document) => {
            let expected = "mzIdentML 1.1 or later";
            let found = "it is version 1.0, so export the search again".to_owned();
            return Err(Error::new(path, None, Fault::WrongFormat { expected, found }));
        }
        "MzIdentML" | "mzIdentML" => ("mzIdentML", run::<mzid::Parser>(path, document)?),
        "msms_pipeline_analysis" => ("pepXML", run::<pepxml::Parser>(path, document)?),
        "IdXML" => ("idXML", run::<idxml::Parser>(path, document)?),
        "featureMap" => ("featureXML", run::<idxml::Parser>(path, document)?),
        "consensusXML" => ("consensusXML", run::<idxml::Parser>(path, document)?),
        _ => return Err(document.wrong_format(EXPECTED)),
    };
    psms.format = format;
    psms.scores.iter_mut().for_each(|(_, values)| values.resize(psms.hits.len(), f64::NAN));
    Ok(psms)
}

/// The name of an XML file's root element.
pub fn root_element(path: &Path) -> Result<String, Error> {
    Ok(Document::open(path, "an XML file")?.root().name().to_owned())
}

fn is_first_version(document: &Document) -> bool {
    document.root().string("version").is_ok_and(|version| version.starts_with("1.0"))
}

fn is_true(text: &str) -> bool {
    matches!(text.trim(), "true" | "1")
}

/// A sequence with modifications, which are at 0 for the N-terminus, from 1 for the residues and
/// beyond them for the C-terminus.
fn bracketed(sequence: &str, modifications: &[(usize, String)]) -> String {
    let mut sorted: Vec<&(usize, String)> = modifications.iter().collect();
    sorted.sort_by_key(|modification| modification.0);
    let (mut rest, mut text) = (sorted.into_iter().peekable(), String::new());
    let mut up_to = |place: usize| -> String {
        std::iter::from_fn(|| rest.next_if(|next| next.0 <= place))
            .map(|(_, name)| format!("[{name}]"))
            .collect()
    };
    text.extend(
        Some(up_to(0)).filter(|terminal| !terminal.is_empty()).map(|terminal| terminal + "-"),
    );
    for (place, residue) in (1..).zip(sequence.chars()) {
        text.push(residue);
        text.push_str(&up_to(place));
    }
    text.extend(
        Some(up_to(usize::MAX))
            .filter(|terminal| !terminal.is_empty())
            .map(|terminal| format!("-{terminal}")),
    );
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn modifications_go_to_their_residue_or_terminus() {
        let modifications =
            [(4, "c"), (2, "x"), (0, "n"), (2, "y")].map(|(place, name)| (place, name.to_owned()));
        assert_eq!(super::bracketed("AMK", &modifications), "[n]-AM[x][y]K-[c]");
    }
}
