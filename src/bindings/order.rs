//! Sorting one column, and finding outlying rows.

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::support::{List, RealArray, Runtime, borrow_matrix, into_numpy};
use crate::outlying;
use crate::partition::column;

#[pyfunction]
fn sorted_values<'py>(
    values: PyReadonlyArray1<f64>,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let values = values.as_slice()?;
    let sorted = runtime.run(|token| column::sort_values(values, token))?;
    into_numpy(runtime.py(), sorted)
}

#[pyfunction]
fn sorted_rows<'py>(
    values: PyReadonlyArray1<f64>,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<i64>>> {
    let values = values.as_slice()?;
    let rows = runtime.run(|token| column::sort_row_indices(values, token))?;
    into_numpy(runtime.py(), rows)
}

#[pyfunction]
fn outlyingness<'py>(
    table: RealArray,
    centres: List<f64>,
    scales: List<f64>,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let (centres, scales) = (centres.0, scales.0);
    let scores = match &table {
        RealArray::Double(table) => {
            let table = borrow_matrix(table)?;
            runtime.run(|token| outlying::compute_outlyingness(table, &centres, &scales, token))
        }
        RealArray::Single(table) => {
            let table = borrow_matrix(table)?;
            runtime.run(|token| outlying::compute_outlyingness(table, &centres, &scales, token))
        }
    };
    into_numpy(runtime.py(), scores?)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(sorted_values, module)?)?;
    module.add_function(wrap_pyfunction!(sorted_rows, module)?)?;
    module.add_function(wrap_pyfunction!(outlyingness, module)?)
}
