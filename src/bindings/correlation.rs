//! Correlations of many pairs of columns. Each function returns its `MatrixEntry`s flattened.

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::exact::{FlagArray, FloatArray, SortableArray};
use super::support::{List, Runtime, SORT_PASSES, borrow_indices, into_numpy};
use crate::correlation::{MaskedColumn, MatrixEntry, distance, kendall};
use crate::error::Result;
use crate::memory::allocate_capacity;
use crate::parallel::CancellationToken;

/// Each column's values, and its mask of missing rows.
type MaskedArrays<'py, Array> = List<(Array, Option<FlagArray<'py>>)>;
type ComputeEntries<Values> =
    fn(&[MaskedColumn<Values>], &[[usize; 2]], &CancellationToken) -> Result<Vec<MatrixEntry>>;

/// Runs `compute_entries` on `columns`. `borrow_values` returns an array's values and its length.
fn run_on_pairs<'a, 'py, Array, Values: Sync>(
    columns: &'a MaskedArrays<'py, Array>,
    borrow_values: fn(&'a Array) -> PyResult<(Values, usize)>,
    compute_entries: ComputeEntries<Values>,
    pairs: PyReadonlyArray1<i64>,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let (mut borrowed, mut max_row_count) = (allocate_capacity(columns.0.len())?, 0);
    for (array, missing) in &columns.0 {
        let (values, row_count) = borrow_values(array)?;
        let missing = missing.as_ref().map(|mask| mask.as_slice()).transpose()?;
        borrowed.push(MaskedColumn { values, missing });
        max_row_count = max_row_count.max(row_count);
    }
    let pairs = borrow_indices(&pairs)?.as_chunks().0;
    let cost = (SORT_PASSES * max_row_count).saturating_mul(pairs.len());
    let entries = runtime.run_over(cost, |token| compute_entries(&borrowed, pairs, token))?;
    into_numpy(runtime.py(), entries.into_flattened())
}

#[pyfunction(name = "kendall_entries")]
fn compute_kendall_entries<'py>(
    columns: MaskedArrays<'py, SortableArray<'py>>,
    pairs: PyReadonlyArray1<i64>,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    run_on_pairs(
        &columns,
        |array| array.column().map(|column| (column, column.rows())),
        kendall::compute_entries,
        pairs,
        runtime,
    )
}

#[pyfunction(name = "dcor_entries")]
fn compute_dcor_entries<'py>(
    columns: MaskedArrays<'py, FloatArray<'py>>,
    pairs: PyReadonlyArray1<i64>,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    run_on_pairs(
        &columns,
        |array| Ok(array.as_slice().map(|column| (column, column.len()))?),
        distance::compute_entries,
        pairs,
        runtime,
    )
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(compute_kendall_entries, module)?)?;
    module.add_function(wrap_pyfunction!(compute_dcor_entries, module)?)
}
