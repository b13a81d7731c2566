//! mzIdentML 1.1 and 1.2. The schema puts sequences and inputs before the results that refer to them.

use std::collections::HashMap;

use super::{Hit, PROTON, Psms, Query, bracketed, is_true};
use crate::Fault;
use crate::xml::{Element, Handler};

#[derive(Default, PartialEq)]
enum Scope {
    #[default]
    Elsewhere,
    Sequence,
    Modification,
    Query,
    Hit,
    Fragmentation,
}

#[derive(Default)]
struct Peptide {
    id: String,
    sequence: String,
    modifications: Vec<(usize, String)>,
}

#[derive(Default)]
pub(super) struct Parser {
    psms: Psms,
    scope: Scope,
    peptide: Peptide,
    /// All by identifier.
    accessions: HashMap<String, String>,
    peptides: HashMap<String, String>,
    files: HashMap<String, String>,
    /// The peptide, the accession and whether it is a decoy.
    evidence: HashMap<String, (String, String, bool)>,
    /// For hits that list no evidence, which 1.2 allows: a peptide's evidence.
    evidence_of: HashMap<String, Vec<String>>,
    hit_peptide: String,
}

fn look_up<'a, T>(table: &'a HashMap<String, T>, id: &str, what: &str) -> Result<&'a T, Fault> {
    table.get(id).ok_or_else(|| Fault::Missing(format!("the {what} \"{id}\"")))
}

impl Parser {
    fn start_query(&mut self, element: &Element) -> Result<(), Fault> {
        self.scope = Scope::Query;
        let source = match element.get("spectraData_ref")? {
            Some(id) => look_up(&self.files, &id, "spectra file")?.clone(),
            None => self
                .psms
                .sources
                .last()
                .filter(|_| self.files.len() == 1)
                .cloned()
                .unwrap_or_default(),
        };
        self.psms.queries.push(Query {
            source,
            spectrum: element.string("spectrumID")?,
            ..Query::default()
        });
        Ok(())
    }

    fn start_hit(&mut self, element: &Element) -> Result<(), Fault> {
        self.scope = Scope::Hit;
        self.hit_peptide = element.string("peptide_ref")?;
        let charge: Option<i32> = element.number("chargeState")?;
        let calculated =
            element.number::<f64>("calculatedMassToCharge")?.zip(charge.map(f64::from));
        self.psms.hit(Hit {
            charge,
            precursor_mz: element.number("experimentalMassToCharge")?,
            mass: calculated.map(|(mz, charge)| mz * charge.abs() - charge * PROTON),
            rank: element.number("rank")?,
            passes: element.get("passThreshold")?.map(|passes| is_true(&passes)),
            ..Hit::default()
        });
        Ok(())
    }

    fn add_evidence(&mut self, id: &str) {
        let Some(hit) = self.psms.hits.last_mut() else { return };
        let Some((peptide, accession, decoy)) = self.evidence.get(id) else {
            return hit.dangling = true;
        };
        if self.hit_peptide.is_empty() {
            self.hit_peptide.clone_from(peptide);
        }
        hit.proteins.push(accession.clone());
        hit.decoy = Some(hit.decoy.unwrap_or(true) && *decoy);
    }

    fn end_hit(&mut self) -> Result<(), Fault> {
        self.scope = Scope::Query;
        if self.psms.hits.last().is_some_and(|hit| hit.proteins.is_empty()) {
            for id in self.evidence_of.get(&self.hit_peptide).cloned().unwrap_or_default() {
                self.add_evidence(&id);
            }
        }
        if let Some(hit) = self.psms.hits.last_mut() {
            hit.peptide.clone_from(look_up(&self.peptides, &self.hit_peptide, "peptide")?);
        }
        Ok(())
    }

    fn parameter(&mut self, element: &Element) -> Result<(), Fault> {
        let (accession, value) = (
            element.get("accession")?.unwrap_or_default(),
            element.get("value")?.unwrap_or_default(),
        );
        match (&self.scope, &*accession, self.psms.queries.last_mut()) {
            (Scope::Modification, ..) => {
                let Some((_, name)) = self.peptide.modifications.last_mut() else { return Ok(()) };
                if accession.starts_with("UNIMOD:") {
                    // Some writers list every entry near the mass; the mass then decides.
                    *name = if name.is_empty() {
                        accession.into_owned()
                    } else {
                        format!("{name}|{accession}")
                    };
                } else if name.is_empty() {
                    *name =
                        if value.is_empty() { element.string("name")? } else { value.into_owned() };
                }
            }
            (
                Scope::Query | Scope::Hit,
                "MS:1000016" | "MS:1000894" | "MS:1001114",
                Some(query),
            ) => {
                let minutes = element.string("unitAccession")? == "UO:0000031"
                    || element.string("unitName")? == "minute";
                query.rt = value
                    .trim()
                    .parse::<f64>()
                    .ok()
                    .map(|time| if minutes { 60.0 * time } else { time });
            }
            (Scope::Query, "MS:1000796", Some(query)) => query.title = value.into_owned(),
            (Scope::Query, "MS:1001115" | "MS:1003057", Some(query)) => {
                query.scan = value.trim().parse().ok()
            }
            (Scope::Hit, ..) => self.psms.score(&element.string("name")?, &value),
            _ => {}
        }
        Ok(())
    }

    fn substitute(&mut self, element: &Element) -> Result<(), Fault> {
        let (place, residue) = (
            element.number::<usize>("location")?.unwrap_or(0),
            element.string("replacementResidue")?,
        );
        let sequence = &mut self.peptide.sequence;
        if sequence.is_ascii() && (1..=sequence.len()).contains(&place) && residue.len() == 1 {
            sequence.replace_range(place - 1..place, &residue);
        }
        Ok(())
    }
}

impl Handler for Parser {
    fn start(&mut self, element: &Element) -> Result<(), Fault> {
        match element.name() {
            "cvParam" | "userParam" if self.scope != Scope::Elsewhere => self.parameter(element)?,
            "DBSequence" => {
                _ = self.accessions.insert(element.string("id")?, element.string("accession")?)
            }
            "Peptide" => self.peptide = Peptide { id: element.string("id")?, ..Peptide::default() },
            "PeptideSequence" => self.scope = Scope::Sequence,
            "Modification" => {
                self.scope = Scope::Modification;
                let shift = element.get("monoisotopicMassDelta")?.unwrap_or_default();
                let sign = if shift.is_empty() || shift.starts_with(['-', '+']) { "" } else { "+" };
                self.peptide
                    .modifications
                    .push((element.number("location")?.unwrap_or(0), format!("{sign}{shift}")));
            }
            "SubstitutionModification" => self.substitute(element)?,
            "PeptideEvidence" => {
                let accession =
                    look_up(&self.accessions, &element.string("dBSequence_ref")?, "protein")?
                        .clone();
                let (id, peptide) = (element.string("id")?, element.string("peptide_ref")?);
                self.evidence_of.entry(peptide.clone()).or_default().push(id.clone());
                self.evidence
                    .insert(id, (peptide, accession, is_true(&element.string("isDecoy")?)));
            }
            "SpectraData" => {
                let location =
                    Some(element.string("location")?).filter(|location| !location.is_empty());
                let file = location.unwrap_or(element.string("name")?);
                self.files.insert(element.string("id")?, file.clone());
                self.psms.sources.push(file);
            }
            "SpectrumIdentificationResult" => self.start_query(element)?,
            "SpectrumIdentificationItem" => self.start_hit(element)?,
            "PeptideEvidenceRef" if self.scope == Scope::Hit => {
                self.add_evidence(&element.require("peptideEvidence_ref")?)
            }
            "Fragmentation" => self.scope = Scope::Fragmentation,
            _ => {}
        }
        Ok(())
    }

    fn end(&mut self, name: &str) -> Result<(), Fault> {
        match name {
            "PeptideSequence" => {
                self.peptide.sequence.retain(|residue| !residue.is_whitespace());
                self.scope = Scope::Elsewhere;
            }
            "Modification" | "SpectrumIdentificationResult" => self.scope = Scope::Elsewhere,
            "Peptide" => {
                let Peptide { id, sequence, modifications } = std::mem::take(&mut self.peptide);
                self.peptides.insert(id, bracketed(&sequence, &modifications));
            }
            "Fragmentation" => self.scope = Scope::Hit,
            "SpectrumIdentificationItem" => self.end_hit()?,
            _ => {}
        }
        Ok(())
    }

    fn text(&mut self) -> Option<&mut String> {
        (self.scope == Scope::Sequence).then_some(&mut self.peptide.sequence)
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
