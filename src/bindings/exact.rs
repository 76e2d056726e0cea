//! Summaries of exact statistics, for independent rows of equal weight.

use numpy::{PyReadonlyArray1, PyReadwriteArray1};
use pyo3::prelude::*;

use super::support::{Runtime, SORT_PASSES};
use crate::exact::concordance::SurvivalColumns;
use crate::exact::summary::Summary;
use crate::exact::{
    auc, classes, concordance, dcov, energy, gini, hinge, kendall, lehmann, symmetry, variance, vus,
};
use crate::sort::keys::Column;

pub(super) type FloatArray<'py> = PyReadonlyArray1<'py, f64>;
/// A NumPy boolean may hold any byte, which a Rust `bool` may not.
pub(super) type FlagArray<'py> = PyReadonlyArray1<'py, u8>;
/// The `totals`, `scatter` and `higher_moments` of a `Summary`.
type SummaryTuple = (Vec<f64>, Vec<Vec<f64>>, Vec<[f64; 2]>);

fn to_tuple<const K: usize>(summary: Summary<K>) -> SummaryTuple {
    let scatter = summary.scatter.map(Vec::from);
    (
        summary.totals().into(),
        scatter.into(),
        summary.higher_moments.into(),
    )
}

/// An array whose values are only compared.
pub(super) enum SortableArray<'py> {
    Float(FloatArray<'py>),
    Signed(PyReadonlyArray1<'py, i64>),
    Unsigned(PyReadonlyArray1<'py, u64>),
}

// A derived conversion would create a Python exception for each variant that does not match.
impl<'py> FromPyObject<'_, 'py> for SortableArray<'py> {
    type Error = PyErr;

    fn extract(array: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let floats = array.extract().map(Self::Float);
        let signed = floats.or_else(|_| array.extract().map(Self::Signed));
        signed.or_else(|_| array.extract().map(Self::Unsigned))
    }
}

impl SortableArray<'_> {
    pub(super) fn column(&self) -> PyResult<Column<'_>> {
        Ok(match self {
            Self::Float(values) => Column::Float(values.as_slice()?),
            Self::Signed(values) => Column::Signed(values.as_slice()?),
            Self::Unsigned(values) => Column::Unsigned(values.as_slice()?),
        })
    }
}

pub(super) fn borrow_survival_columns<'a>(
    time: &'a SortableArray,
    event: &'a FlagArray,
    risk: &'a SortableArray,
) -> PyResult<SurvivalColumns<'a>> {
    let (time, event, risk) = (time.column()?, event.as_slice()?, risk.column()?);
    Ok(SurvivalColumns { time, event, risk })
}

#[pyfunction(name = "deviation_sums")]
fn summarize_variance(x: FloatArray, runtime: Runtime) -> PyResult<SummaryTuple> {
    let x = x.as_slice()?;
    runtime.run_over(x.len(), |token| variance::summarize(x, token).map(to_tuple))
}

#[pyfunction(name = "gini_sums", signature = (x, runtime, relative = false))]
fn summarize_gini(
    x: FloatArray,
    runtime: Runtime,
    relative: bool,
) -> PyResult<(f64, SummaryTuple, [f64; 3])> {
    let x = x.as_slice()?;
    let (median, summary, power_sums) = runtime.run_over(SORT_PASSES * x.len(), |token| {
        gini::summarize(x, relative, token)
    })?;
    Ok((median, to_tuple(summary), power_sums))
}

#[pyfunction(name = "energy_sums")]
fn summarize_energy(x: FloatArray, y: FloatArray, runtime: Runtime) -> PyResult<[SummaryTuple; 2]> {
    let (x, y) = (x.as_slice()?, y.as_slice()?);
    runtime.run_over(SORT_PASSES * (x.len() + y.len()), |token| {
        Ok(energy::summarize([x, y], token)?.map(to_tuple))
    })
}

#[pyfunction(name = "dcov_sums")]
fn summarize_dcov(
    x: FloatArray,
    y: FloatArray,
    each_margin: bool,
    runtime: Runtime,
) -> PyResult<SummaryTuple> {
    let (x, y) = (x.as_slice()?, y.as_slice()?);
    runtime.run_over(2 * SORT_PASSES * x.len(), |token| {
        dcov::summarize([x, y], each_margin, token).map(to_tuple)
    })
}

#[pyfunction(name = "kendall_sums")]
fn summarize_kendall(
    x: SortableArray,
    y: SortableArray,
    runtime: Runtime,
) -> PyResult<SummaryTuple> {
    let (x, y) = (x.column()?, y.column()?);
    runtime.run_over(2 * SORT_PASSES * x.rows(), |token| {
        kendall::summarize(x, y, token).map(to_tuple)
    })
}

#[pyfunction(name = "concordance_sums")]
fn summarize_concordance(
    time: SortableArray,
    event: FlagArray,
    risk: SortableArray,
    runtime: Runtime,
) -> PyResult<SummaryTuple> {
    let columns = borrow_survival_columns(&time, &event, &risk)?;
    runtime.run_over(2 * SORT_PASSES * columns.event.len(), |token| {
        concordance::summarize(columns, token).map(to_tuple)
    })
}

#[pyfunction(name = "placement_sums")]
fn summarize_auc(
    x: SortableArray,
    y: SortableArray,
    runtime: Runtime,
) -> PyResult<[SummaryTuple; 2]> {
    let (x, y) = (x.column()?, y.column()?);
    runtime.run_over(SORT_PASSES * (x.rows() + y.rows()), |token| {
        Ok(auc::summarize([x, y], token)?.map(to_tuple))
    })
}

#[pyfunction(name = "auc_of_flagged")]
fn summarize_flagged_auc(
    scores: SortableArray,
    flags: FlagArray,
    runtime: Runtime,
) -> PyResult<(f64, [f64; 2])> {
    let (scores, flags) = (scores.column()?, flags.as_slice()?);
    runtime.run_over(SORT_PASSES * flags.len(), |token| {
        auc::summarize_flagged(scores, flags, token)
    })
}

#[pyfunction(name = "lehmann_sums")]
fn summarize_lehmann(
    x: SortableArray,
    y: SortableArray,
    runtime: Runtime,
) -> PyResult<lehmann::LehmannSummary> {
    let (x, y) = (x.column()?, y.column()?);
    runtime.run_over(SORT_PASSES * (x.rows() + y.rows()), |token| {
        lehmann::summarize([x, y], token)
    })
}

#[pyfunction(name = "increasing_sums")]
fn summarize_vus(groups: Vec<SortableArray>, runtime: Runtime) -> PyResult<Vec<SummaryTuple>> {
    let groups: Vec<Column> = groups
        .iter()
        .map(SortableArray::column)
        .collect::<PyResult<_>>()?;
    let row_count: usize = groups.iter().map(|group| group.rows()).sum();
    let summaries = runtime.run_over(SORT_PASSES * row_count, |token| {
        vus::summarize(&groups, token)
    })?;
    Ok(summaries.into_iter().map(to_tuple).collect())
}

#[pyfunction(name = "hinge_sums")]
fn summarize_hinge(x: FloatArray, y: FloatArray, runtime: Runtime) -> PyResult<[SummaryTuple; 2]> {
    let (x, y) = (x.as_slice()?, y.as_slice()?);
    runtime.run_over(SORT_PASSES * (x.len() + y.len()), |token| {
        Ok(hinge::summarize([x, y], token)?.map(to_tuple))
    })
}

#[pyfunction(name = "symmetry_sums")]
fn summarize_symmetry(
    x: FloatArray,
    rounding: f64,
    runtime: Runtime,
) -> PyResult<symmetry::TripleSums> {
    let x = x.as_slice()?;
    runtime.run_over(x.len().saturating_pow(2), |token| {
        symmetry::sum_triples(x, rounding, token)
    })
}

#[pyfunction]
fn split_by_flag(
    values: PyReadonlyArray1<u64>,
    flags: FlagArray,
    mut parts: PyReadwriteArray1<u64>,
    runtime: Runtime,
) -> PyResult<()> {
    let (values, flags, output) = (values.as_slice()?, flags.as_slice()?, parts.as_slice_mut()?);
    runtime.run_over(values.len(), |token| {
        classes::partition_by_flag(values, flags, output, token)
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(summarize_variance, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_gini, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_energy, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_dcov, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_kendall, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_concordance, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_auc, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_flagged_auc, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_lehmann, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_vus, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_hinge, module)?)?;
    module.add_function(wrap_pyfunction!(summarize_symmetry, module)?)?;
    module.add_function(wrap_pyfunction!(split_by_flag, module)?)
}
