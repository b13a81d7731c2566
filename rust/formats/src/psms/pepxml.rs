//! pepXML. It states the masses of modified residues and termini; they become mass shifts here.

use super::masses::{HYDROGEN, HYDROXYL, SHIFT_DECIMALS, residue_mass, shift_text};
use super::{CROSSLINKED, Hit, Psms, Query, bracketed, is_true};
use crate::xml::{Element, Handler};
use crate::{Fault, PROTON};

/// How near a peptide must be to the mass that the search computed, in Da: above the rounding of
/// stated masses, and far below any fixed modification.
const MASS_AGREEMENT: f64 = 0.02;
/// In Da. A smaller shift is the rounding of an unmodified mass.
const MIN_SHIFT: f64 = 0.002;
/// A residue's average mass exceeds its monoisotopic one by less than so many Da.
const MAX_AVERAGE_EXCESS: f64 = 0.2;

/// A residue's letter, or `n` or `c` for a terminus.
type Site = u8;

/// What a run's search summaries declare.
#[derive(Default)]
struct Search {
    average: bool,
    /// The search's own masses of unmodified sites, if they are average ones.
    unmodified: Vec<(Site, f64)>,
    /// The shifts that a site has wherever it is.
    fixed: Vec<(Site, f64)>,
}

impl Search {
    fn declare(&mut self, element: &Element, site: Option<Site>) -> Result<(), Fault> {
        // These only help, so a number that cannot be read is no reason to refuse the file.
        let number = |name| element.number::<f64>(name).ok().flatten();
        let (Some(site), Some(mass), Some(shift)) = (site, number("mass"), number("massdiff"))
        else {
            return Ok(());
        };
        // A greater excess is a fixed modification beneath a variable one.
        if self.average && (0.0..MAX_AVERAGE_EXCESS).contains(&(mass - shift - monoisotopic(site)))
        {
            self.unmodified.push((site, mass - shift));
        }
        let anywhere = element.string("peptide_terminus")?.is_empty()
            && matches!(&*element.string("protein_terminus")?, "" | "N");
        if element.string("variable")? == "N" && anywhere && shift.abs() > MIN_SHIFT {
            self.fixed.push((site, shift));
        }
        Ok(())
    }

    fn unmodified(&self, site: Site) -> f64 {
        value_at(&self.unmodified, site).unwrap_or_else(|| monoisotopic(site))
    }
}

fn value_at(values: &[(Site, f64)], site: Site) -> Option<f64> {
    values.iter().find(|entry| entry.0 == site).map(|entry| entry.1)
}

fn monoisotopic(site: Site) -> f64 {
    match site {
        b'n' => HYDROGEN,
        b'c' => HYDROXYL,
        residue => residue_mass(residue),
    }
}

#[derive(Default)]
pub(super) struct Parser {
    psms: Psms,
    search: Search,
    in_query: bool,
    in_hit: bool,
    /// Inside an element whose modifications are not the hit's own.
    aside: usize,
    charge: Option<i32>,
    precursor_mz: Option<f64>,
    modifications: Vec<(usize, String)>,
    total_shift: f64,
}

impl Parser {
    fn start_query(&mut self, element: &Element) -> Result<(), Fault> {
        self.in_query = true;
        // The second name is MSFragger's, before its version 3.5.
        let native = element.get("spectrumNativeID")?.or(element.get("native_id")?);
        self.psms.queries.push(Query {
            source: self.psms.sources.last().cloned().unwrap_or_default(),
            spectrum: native.unwrap_or_default().into_owned(),
            title: element.string("spectrum")?,
            scan: element.number("start_scan")?,
            rt: element.number("retention_time_sec")?,
            feature: None,
        });
        self.charge = element.number("assumed_charge")?;
        let (mass, charge) = (
            element.number::<f64>("precursor_neutral_mass")?,
            self.charge.filter(|&charge| charge != 0),
        );
        self.precursor_mz = mass
            .zip(charge.map(f64::from))
            .map(|(mass, charge)| (mass + charge * PROTON) / charge.abs());
        Ok(())
    }

    /// Each search of a spectrum has ranks of its own.
    fn start_result(&mut self) {
        let queries = &mut self.psms.queries;
        if self.psms.hits.last().is_some_and(|hit| hit.query + 1 == queries.len()) {
            queries.extend(queries.last().cloned());
        }
    }

    /// Record a stated mass, less the unmodified one. Some writers list unmodified termini too.
    fn modify(
        &mut self,
        element: &Element,
        name: &str,
        place: usize,
        site: Site,
    ) -> Result<(), Fault> {
        let Some(mass) = element.number::<f64>(name)?.filter(|&mass| mass != 0.0) else {
            return Ok(());
        };
        let shift = mass - self.search.unmodified(site);
        if shift.abs() > MIN_SHIFT {
            self.modifications.push((place, shift_text(shift, &element.require(name)?)));
            self.total_shift += shift;
        }
        Ok(())
    }

    fn end_hit(&mut self) {
        let mut modifications = std::mem::take(&mut self.modifications);
        let listed = std::mem::take(&mut self.total_shift);
        self.in_hit = false;
        let Some(hit) = self.psms.hits.last_mut() else { return };
        let ends = [(0, b'n'), (usize::MAX, b'c')];
        let sites = (1..).zip(hit.peptide.bytes()).chain(ends);
        let mass = listed + sites.clone().map(|(_, site)| monoisotopic(site)).sum::<f64>();
        // Some writers leave the fixed modifications to the summary. The peptide's mass tells.
        if let Some(lack) =
            hit.mass.map(|stated| stated - mass).filter(|lack| lack.abs() > MASS_AGREEMENT)
        {
            let unlisted: Vec<(usize, f64)> = sites
                .filter_map(|(place, site)| Some((place, value_at(&self.search.fixed, site)?)))
                .filter(|(place, _)| modifications.iter().all(|listed| listed.0 != *place))
                .collect();
            if (unlisted.iter().map(|(_, shift)| shift).sum::<f64>() - lack).abs() < MASS_AGREEMENT
            {
                modifications.extend(
                    unlisted
                        .iter()
                        .map(|(place, shift)| (*place, format!("{shift:+.SHIFT_DECIMALS$}"))),
                );
            }
        }
        hit.peptide = bracketed(&hit.peptide, &modifications);
    }

    fn in_hit(&mut self, element: &Element) -> Result<(), Fault> {
        let Some(hit) = self.psms.hits.last_mut() else { return Ok(()) };
        match element.name() {
            "alternative_protein" => {
                hit.proteins.push(element.string("protein")?);
                self.aside += 1;
            }
            "xlink" => {
                hit.fault = Some(CROSSLINKED);
                self.aside += 1;
            }
            _ if self.aside > 0 => {}
            "modification_info" => {
                self.modify(element, "mod_nterm_mass", 0, b'n')?;
                self.modify(element, "mod_cterm_mass", usize::MAX, b'c')?;
            }
            "mod_aminoacid_mass" => {
                let place: usize = element.number("position")?.unwrap_or(0);
                let residue = hit.peptide.as_bytes().get(place.wrapping_sub(1));
                let outside = || {
                    Fault::bad_value(
                        "a modification's position",
                        &place.to_string(),
                        "in its peptide",
                    )
                };
                let residue = *residue.ok_or_else(outside)?;
                element.require("mass")?;
                self.modify(element, "mass", place, residue)?;
            }
            "search_score" => self
                .psms
                .score(&element.require("name")?, &element.get("value")?.unwrap_or_default()),
            "peptideprophet_result" => {
                self.psms.score("peptideprophet probability", &element.string("probability")?)
            }
            "ptmprophet_result" => hit.sites += &(element.string("ptm_peptide")? + "|"),
            "interprophet_result" => {
                self.psms.score("iprophet probability", &element.string("probability")?)
            }
            _ => {}
        }
        Ok(())
    }
}

impl Handler for Parser {
    fn start(&mut self, element: &Element) -> Result<(), Fault> {
        match element.name() {
            "msms_run_summary" => {
                self.psms.sources.push(element.string("base_name")?);
                self.search = Search::default();
            }
            "search_summary" => {
                self.search.average = element.string("precursor_mass_type")? == "average"
                    || element.string("fragment_mass_type")? == "average";
            }
            "aminoacid_modification" => {
                self.search.declare(element, element.string("aminoacid")?.bytes().next())?
            }
            "terminal_modification" => {
                let terminus = element.string("terminus")?.to_ascii_lowercase();
                self.search.declare(element, terminus.bytes().next())?
            }
            "search_result" => self.start_result(),
            "spectrum_query" => self.start_query(element)?,
            "search_hit" => {
                self.in_hit = true;
                let linked = matches!(element.get("xlink_type")?.as_deref(), Some("xl" | "loop"));
                self.psms.hit(Hit {
                    peptide: element.require("peptide")?.into_owned(),
                    charge: self.charge,
                    precursor_mz: self.precursor_mz,
                    mass: element.number("calc_neutral_pep_mass")?,
                    rank: element.number("hit_rank")?,
                    proteins: vec![element.string("protein")?],
                    flanks: [
                        element.string("peptide_prev_aa")?,
                        element.string("peptide_next_aa")?,
                    ],
                    passes: element.get("is_rejected")?.map(|rejected| !is_true(&rejected)),
                    fault: linked.then_some(CROSSLINKED),
                    ..Hit::default()
                });
            }
            _ if self.in_hit => self.in_hit(element)?,
            _ => {}
        }
        Ok(())
    }

    fn end(&mut self, name: &str) -> Result<(), Fault> {
        match name {
            "search_hit" => self.end_hit(),
            "alternative_protein" | "xlink" => self.aside = self.aside.saturating_sub(1),
            "spectrum_query" => self.in_query = false,
            _ => {}
        }
        Ok(())
    }

    fn place(&self) -> Option<String> {
        self.psms.place(self.in_query)
    }
}

impl AsMut<Psms> for Parser {
    fn as_mut(&mut self) -> &mut Psms {
        &mut self.psms
    }
}
