//! OpenMS idXML. Hits stay in OpenMS's own notation, such as `.(Acetyl)AM(Oxidation)K`.

use std::collections::HashMap;

use super::{Hit, Psms, Query, is_true};
use crate::Fault;
use crate::xml::{Element, Handler, number};

#[derive(Default, PartialEq)]
enum Scope {
    #[default]
    Elsewhere,
    Protein(String),
    Query,
    Hit,
}

#[derive(Default)]
pub(super) struct Parser {
    psms: Psms,
    scope: Scope,
    /// Accession and decoy flag by identifier.
    proteins: HashMap<String, (String, Option<bool>)>,
    /// The current search's spectra files; several if results were merged.
    files: Vec<String>,
    precursor_mz: Option<f64>,
    score_name: String,
}

impl Parser {
    fn start_query(&mut self, element: &Element) -> Result<(), Fault> {
        self.scope = Scope::Query;
        self.precursor_mz = element.number("MZ")?;
        self.score_name = element.string("score_type")?;
        if self.score_name.is_empty() {
            self.score_name.push_str("score");
        }
        let main = (self.score_name.clone(), is_true(&element.string("higher_score_better")?));
        if !self.psms.main_scores.contains(&main) {
            self.psms.main_scores.push(main);
        }
        let source = if let [only] = &self.files[..] { only.clone() } else { String::new() };
        let (spectrum, rt) = (element.string("spectrum_reference")?, element.number("RT")?);
        self.psms.queries.push(Query { source, spectrum, rt, ..Query::default() });
        Ok(())
    }

    fn start_hit(&mut self, element: &Element) -> Result<(), Fault> {
        self.scope = Scope::Hit;
        let references = element.string("protein_refs")?;
        let known = |id| {
            self.proteins.get(id).ok_or_else(|| Fault::Missing(format!("the protein \"{id}\"")))
        };
        let proteins = references.split_whitespace().map(known).collect::<Result<Vec<_>, _>>()?;
        self.psms.hit(Hit {
            peptide: element.require("sequence")?.into_owned(),
            charge: element.number("charge")?,
            precursor_mz: self.precursor_mz,
            decoy: proteins.iter().filter_map(|protein| protein.1).min(),
            proteins: proteins.into_iter().map(|protein| protein.0.clone()).collect(),
            ..Hit::default()
        });
        self.psms.score(&self.score_name, &element.string("score")?);
        Ok(())
    }

    fn parameter(&mut self, name: &str, value: &str) -> Result<(), Fault> {
        let (query, hit) = (self.psms.queries.last_mut(), self.psms.hits.last_mut());
        match (&self.scope, name, query, hit) {
            (Scope::Elsewhere, "spectra_data", ..) => {
                let list = value
                    .trim()
                    .strip_prefix('[')
                    .and_then(|list| list.strip_suffix(']'))
                    .unwrap_or(value);
                // OpenMS escapes a comma inside an item as `\|`.
                self.files = list
                    .split(',')
                    .map(|file| file.trim().replace("\\|", ","))
                    .filter(|file| !file.is_empty())
                    .collect();
                self.psms.sources.extend(self.files.iter().cloned());
            }
            (Scope::Protein(id), "target_decoy", ..) => {
                self.proteins.entry(id.clone()).or_default().1 = Some(value == "decoy");
            }
            (Scope::Query, "id_merge_index" | "map_index", Some(query), _)
                if self.files.len() > 1 =>
            {
                let file = number::<usize>(name, value)?.and_then(|index| self.files.get(index));
                query.source = file
                    .ok_or_else(|| Fault::bad_value(name, value, "one of the spectra files"))?
                    .clone();
            }
            (Scope::Query, "file_origin", Some(query), _) if query.source.is_empty() => {
                query.source = value.to_owned()
            }
            (Scope::Query, "spectrum_reference", Some(query), _) => {
                query.spectrum = value.to_owned()
            }
            (Scope::Hit, "target_decoy", _, Some(hit)) => hit.decoy = Some(value == "decoy"),
            (Scope::Hit, ..) if name != self.score_name => self.psms.score(name, value),
            _ => {}
        }
        Ok(())
    }
}

impl Handler for Parser {
    fn start(&mut self, element: &Element) -> Result<(), Fault> {
        match element.name() {
            "IdentificationRun" => self.files.clear(),
            "ProteinHit" => {
                self.proteins.insert(element.string("id")?, (element.string("accession")?, None));
                self.scope = Scope::Protein(element.string("id")?);
            }
            "PeptideIdentification" => self.start_query(element)?,
            "PeptideHit" => self.start_hit(element)?,
            "UserParam" | "userParam" => self
                .parameter(&element.require("name")?, &element.get("value")?.unwrap_or_default())?,
            _ => {}
        }
        Ok(())
    }

    fn end(&mut self, name: &str) -> Result<(), Fault> {
        match name {
            "ProteinHit" | "PeptideIdentification" => self.scope = Scope::Elsewhere,
            "PeptideHit" => self.scope = Scope::Query,
            _ => {}
        }
        Ok(())
    }

    fn place(&self) -> Option<String> {
        self.psms.place(matches!(self.scope, Scope::Query | Scope::Hit))
    }
}

impl From<Parser> for Psms {
    fn from(parser: Parser) -> Self {
        parser.psms
    }
}
