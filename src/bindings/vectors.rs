//! Checks, sums and products of NumPy arrays.

use numpy::prelude::*;
use numpy::{PyArray1, PyArrayDyn, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray1};
use pyo3::prelude::*;

use super::support::{Runtime, borrow_matrix, into_numpy, run_guarded};
use crate::product::multiply_matrices;
use crate::standardise;
use crate::subsample::sample_by_squares;
use crate::vectors;

type InputVector<'py> = PyReadonlyArray1<'py, f64>;

/// Maximum length of an array that `is_plain_floats` scans while it holds the GIL.
const MAX_CHECKED_ENTRIES: usize = 1 << 17;
/// A pass over one number takes about as long as this many of a product's multiplications.
const MULTIPLICATIONS_PER_ENTRY: usize = 256;

/// Whether `value` is a small, finite, aligned, C-contiguous `ndarray` of native `float64`.
#[pyfunction]
fn is_plain_floats(value: &Bound<'_, PyAny>) -> bool {
    let Ok(Ok(array)) = (value.cast_exact::<PyArrayDyn<f64>>()).map(|array| array.try_readonly())
    else {
        return false;
    };
    (1..=MAX_CHECKED_ENTRIES).contains(&array.len())
        && array.is_c_contiguous()
        && array.as_slice().is_ok_and(vectors::is_all_finite)
}

#[pyfunction]
fn matmul<'py>(
    a: PyReadonlyArray2<f64>,
    b: PyReadonlyArray2<f64>,
    transposed: bool,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let (a, b) = (borrow_matrix(&a)?, borrow_matrix(&b)?);
    let cost = a.rows().saturating_mul(b.values().len()) / MULTIPLICATIONS_PER_ENTRY;
    let result = runtime.run_over(cost, |token| multiply_matrices(a, b, transposed, token))?;
    into_numpy(runtime.py(), result)
}

#[pyfunction]
fn dot(a: InputVector, b: InputVector, runtime: Runtime) -> PyResult<f64> {
    let (a, b) = (a.as_slice()?, b.as_slice()?);
    runtime.run_over(a.len(), |_| vectors::compute_dot(a, b))
}

#[pyfunction]
fn combine_vectors(
    terms: Vec<(f64, InputVector)>,
    mut sum: PyReadwriteArray1<f64>,
    runtime: Runtime,
) -> PyResult<()> {
    let terms = (terms.iter()).map(|(factor, vector)| Ok((*factor, vector.as_slice()?)));
    let (terms, sum) = (terms.collect::<PyResult<Vec<_>>>()?, sum.as_slice_mut()?);
    runtime.run_over(terms.len() * sum.len(), |token| {
        vectors::combine(&terms, sum, token)
    })
}

#[pyfunction]
fn subsample(terms: PyReadonlyArray2<f64>, count: usize) -> PyResult<(Vec<u64>, Vec<f64>)> {
    let terms = borrow_matrix(&terms)?;
    run_guarded(|| sample_by_squares(terms, count))
}

/// Standardises a flat table in place. Returns each column's mean and standard deviation.
#[pyfunction]
fn standardise_columns<'py>(
    mut table: PyReadwriteArray1<'py, f64>,
    width: usize,
    weights: Option<PyReadonlyArray1<'py, i64>>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let (py, table) = (table.py(), table.as_slice_mut()?);
    let weights = weights.as_ref().map(|w| w.as_slice()).transpose()?;
    let moments = run_guarded(|| standardise::standardise_columns(table, width, weights))?;
    into_numpy(py, moments.into_flattened())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(is_plain_floats, module)?)?;
    module.add_function(wrap_pyfunction!(matmul, module)?)?;
    module.add_function(wrap_pyfunction!(standardise_columns, module)?)?;
    module.add_function(wrap_pyfunction!(subsample, module)?)?;
    module.add_function(wrap_pyfunction!(dot, module)?)?;
    module.add_function(wrap_pyfunction!(combine_vectors, module)?)
}
