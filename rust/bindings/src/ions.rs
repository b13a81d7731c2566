//! Identified ions: their tables, and the calls that need no signal.

use mzloom_ions::amounts::{self, Level};
use mzloom_ions::calibration::{Calibration, Curve, MassError};
use mzloom_ions::choice::{AcceptedPsm, Chosen, Extracted, Model, Standing};
use mzloom_ions::fdr::ErrorModel;
use mzloom_ions::fit::Fit;
use mzloom_ions::library::{self, Consensus, Donor, Identity};
use mzloom_ions::score::Weights;
use mzloom_ions::{Ion, library::Library as Parts};
use pyo3::prelude::*;

use crate::columns::{Table, fields, rows, slices, table};
use crate::isotopes::Formulas;
use crate::pool::Pool;

/// Reading and writing name the same columns.
macro_rules! both_ways {
    ($read:ident, $write:ident: $type:ident { $($field:ident),+ }) => {
        pub fn $read(table: &Table) -> PyResult<Vec<$type>> {
            Ok(rows!(table => $type { $($field),+ }))
        }

        pub fn $write<'py>(py: Python<'py>, rows: &[$type]) -> PyResult<Table<'py>> {
            Ok(fields!(py, rows => $type { $($field),+ }))
        }
    };
}

both_ways!(fits, fits_table: Fit {
    ion, position, is_donor, apex, rt_start, rt_end, sigma, tail, height, area, area_error, misfit,
    ppm, truncated, saturated, is_measurable, is_convincing, rt_sd, time_z, mass_z, width_z, points,
    support_1, support_2, support_3, deficit, surplus, unseen, lighter, log_signal_to_limit
});
both_ways!(peptides, peptides_table: Consensus {
    donors, confidence, has_peak, time, donor_sd, log_width, tail, misfit, psm_z
});
both_ways!(levels, levels_table: Level { level, weight });

pub fn donors(table: &Table) -> PyResult<Vec<Donor>> {
    Ok(rows!(table => Donor {
        ion, run, confidence, has_peak, time, log_width, tail, area, points, misfit, psm_delay
    }))
}

pub fn chosen_table<'py>(py: Python<'py>, chosen: &[Chosen]) -> PyResult<Table<'py>> {
    let fits: Vec<_> = chosen.iter().map(|row| row.fit).collect();
    let table = fields!(py, fits => Fit {
        ion, position, apex, rt_start, rt_end, sigma, tail, area, area_error, ppm, truncated, saturated
    });
    table
        .update(fields!(py, chosen => Chosen { mz, is_identified, score, q_value }).as_mapping())?;
    table.update(table!(py, row in chosen, "verdict" => row.verdict as u8).as_mapping())?;
    Ok(table)
}

/// The columns of `mzloom.identify.fitting.ion_columns`.
pub struct Ions(Formulas, Vec<Ion<'static>>);

impl Ions {
    pub fn new(table: &Table) -> PyResult<Self> {
        let ions = rows!(table => Ion { mz, charge, channel, peptide; Ion::default() });
        Ok(Self(Formulas::new(table)?, ions))
    }

    pub fn get(&self) -> Vec<Ion<'_>> {
        self.1
            .iter()
            .enumerate()
            .map(|(row, ion)| Ion { formula: self.0.get(row), ..*ion })
            .collect()
    }
}

/// The curves over time and over m/z, and the scatter.
pub type Curves = (Curve, Curve, Option<f32>);

#[pyfunction]
pub fn calibrate(errors: Table<'_>, corrects: bool) -> PyResult<Curves> {
    let (py, errors) = (errors.py(), rows!(&errors => MassError { rt, mz, ppm }));
    let Calibration { rt, mz, scatter } = py.detach(|| Calibration::new(&errors, corrects));
    Ok((rt, mz, scatter))
}

/// A row for each peptide. `ions` has their `peptide` numbers.
#[pyfunction]
pub fn consensus<'py>(ions: Table<'py>, seen: Table<'py>, reach: f32) -> PyResult<Table<'py>> {
    slices!(&ions, peptide: u32);
    let (py, donors) = (ions.py(), donors(&seen)?);
    peptides_table(py, &py.detach(|| library::consensus(donors, peptide, reach)))
}

/// The score's weights, and the models of wrong peaks and of wrong donors.
type Learned = (Vec<Vec<f64>>, Vec<f64>, Vec<f64>);

#[pyclass(frozen, module = "mzloom._core")]
pub struct Library {
    ions: Ions,
    peptides: Vec<Consensus>,
    identities: Vec<Identity>,
}

impl Library {
    pub fn with<T>(&self, work: impl FnOnce(Parts) -> T) -> T {
        work(Parts {
            ions: &self.ions.get(),
            peptides: &self.peptides,
            identities: &self.identities,
        })
    }
}

fn standings(table: &Table) -> PyResult<Vec<Standing>> {
    Ok(rows!(table => Standing { may_transfer, decoy }))
}

#[pymethods]
impl Library {
    #[new]
    fn new(ions: Table<'_>, known: Table<'_>) -> PyResult<Self> {
        let identities = rows!(&known => Identity { protein, isomers });
        Ok(Self { ions: Ions::new(&ions)?, peptides: peptides(&known)?, identities })
    }

    fn implied_levels<'py>(&self, known: Table<'py>, found: Table<'py>) -> PyResult<Table<'py>> {
        let (py, levels, fits) = (known.py(), levels(&known)?, fits(&found)?);
        levels_table(py, &py.detach(|| self.with(|it| amounts::implied_levels(it, &levels, &fits))))
    }

    /// `ions` has their levels and standings, and `runs` the fits of each.
    fn learn(
        &self,
        pool: &Pool,
        ions: Table,
        runs: Vec<Table>,
        positions: u8,
    ) -> PyResult<Learned> {
        let (levels, standings) = (&levels(&ions)?, &standings(&ions)?);
        let runs = runs.iter().map(fits).collect::<PyResult<Vec<_>>>()?;
        let learn = |library: Parts| {
            let runs =
                runs.iter().map(|fits| Extracted { library, levels, standings, fits, positions });
            Model::learn(&runs.collect::<Vec<_>>())
        };
        let Model { weights, errors } = pool.run(ions.py(), || self.with(learn));
        Ok((weights.0, errors.peak, errors.donor))
    }

    /// `run` is its fits and the positions of an ion. Each of the `psms` has its own peak.
    fn choose<'py>(
        &self,
        learned: Learned,
        ions: Table<'py>,
        run: (Table<'py>, u8),
        psms: Table<'py>,
        fdr: f32,
    ) -> PyResult<Table<'py>> {
        let (weights, peak, donor) = learned;
        let model = Model { weights: Weights(weights), errors: ErrorModel { peak, donor } };
        let (levels, standings, fits, positions) =
            (&levels(&ions)?, &standings(&ions)?, &fits(&run.0)?, run.1);
        let peaks = rows!(&psms => Fit {
            apex, rt_start, rt_end, sigma, tail, area, area_error, ppm, truncated, saturated,
            is_convincing; Fit::default()
        });
        let psms = rows!(&psms => AcceptedPsm { ion, rt, signal });
        let choose = |library: Parts| {
            model.choose(
                Extracted { library, levels, standings, fits, positions },
                &psms,
                &peaks,
                fdr,
            )
        };
        chosen_table(ions.py(), &ions.py().detach(|| self.with(choose)))
    }
}
