//! The summary of a pilot's values.

use numpy::{PyReadonlyArray1, PyReadwriteArray1};
use pyo3::prelude::*;

use super::support::{OutputArray, into_numpy, run_guarded};
use crate::memory::try_to_vec;
use crate::pilot::PilotValues;

/// Returns the centre, by default the medians, and the fields of `PilotSummary`. It overwrites
/// `values` and `weights`. `groups` is (groups in `values`, groups in the whole pilot).
#[pyfunction]
fn summarise_visit<'py>(
    mut values: PyReadwriteArray1<'py, f64>,
    mut weights: PyReadwriteArray1<f64>,
    shares: PyReadonlyArray1<f64>,
    groups: (usize, usize),
    centre: Option<PyReadonlyArray1<f64>>,
) -> PyResult<(
    OutputArray<'py>,
    OutputArray<'py>,
    OutputArray<'py>,
    OutputArray<'py>,
)> {
    let py = values.py();
    let pilot = PilotValues {
        values: values.as_slice_mut()?,
        weights: weights.as_slice_mut()?,
        stratum_fractions: shares.as_slice()?,
        groups: groups.0,
    };
    let centre = match centre {
        Some(centre) => try_to_vec(centre.as_slice()?)?,
        None => run_guarded(|| pilot.compute_medians())?,
    };
    let summary = run_guarded(|| pilot.summarise(&centre, groups.1))?;
    Ok((
        into_numpy(py, centre)?,
        into_numpy(py, summary.means)?,
        into_numpy(py, summary.ranges)?,
        into_numpy(py, summary.dispersion)?,
    ))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(summarise_visit, module)?)
}
