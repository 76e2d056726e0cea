//! Random permutations, and statistics under them.

use bytemuck::{cast_slice, cast_slice_mut};
use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray1};
use pyo3::prelude::*;

use super::support::{
    OutputArray, Runtime, borrow_indices, borrow_matrix, into_numpy, run_guarded,
};
use crate::matrix::Matrix;
use crate::permutation::{self, lehmann};

#[pyfunction]
fn fill_shuffles(
    rows: usize,
    seed: u64,
    mut out: PyReadwriteArray1<i64>,
    runtime: Runtime,
) -> PyResult<()> {
    let out = cast_slice_mut(out.as_slice_mut()?);
    runtime.run_over(out.len(), |token| {
        permutation::fill_shuffles(rows, seed, out, token)
    })
}

#[pyfunction]
fn paired_sums<'py>(
    tables: PyReadonlyArray2<'py, f64>,
    weights: PyReadonlyArray1<'py, f64>,
    permutations: PyReadonlyArray2<'py, i64>,
) -> PyResult<OutputArray<'py>> {
    let (py, signed) = (tables.py(), borrow_matrix(&permutations)?);
    let permutations = Matrix::new(cast_slice(signed.values()), signed.columns())?;
    let (tables, weights) = (borrow_matrix(&tables)?, weights.as_slice()?);
    into_numpy(
        py,
        run_guarded(|| permutation::sum_permuted_tables(tables, weights, permutations))?,
    )
}

#[pyfunction]
fn lehmann_triples<'py>(
    groups: PyReadonlyArray1<'py, i64>,
    last: PyReadonlyArray1<'py, bool>,
    labels: PyReadonlyArray2<'py, f64>,
    runtime: Runtime<'py>,
) -> PyResult<OutputArray<'py>> {
    let (groups, last, labels) = (
        borrow_indices(&groups)?,
        last.as_slice()?,
        borrow_matrix(&labels)?,
    );
    let counts = runtime.run(|token| lehmann::count_triples(groups, last, labels, token))?;
    into_numpy(runtime.py(), counts.into_flattened())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(fill_shuffles, module)?)?;
    module.add_function(wrap_pyfunction!(lehmann_triples, module)?)?;
    module.add_function(wrap_pyfunction!(paired_sums, module)?)
}
