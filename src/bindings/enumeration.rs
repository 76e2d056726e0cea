//! Samplers of all tuples or of listed ones, and the count of distinct rows.

use numpy::PyReadonlyArray2;
use pyo3::prelude::*;

use super::sampler::PySampler;
use super::support::{List, OutputArray, Runtime, borrow_matrix, into_numpy};
use crate::distinct;
use crate::memory::try_collect;
use crate::sampler::{BothOrders, Complete, Listed, Shape};

#[pyfunction]
fn listed_sampler(
    sizes: Vec<usize>,
    orders: Vec<usize>,
    rows: PyReadonlyArray2<i64>,
) -> PyResult<PySampler> {
    Ok(PySampler::new(Listed::new(
        Shape::new(sizes, orders)?,
        borrow_matrix(&rows)?,
    )?))
}

#[pyfunction]
fn complete_sampler(
    sizes: Vec<usize>,
    orders: Vec<usize>,
    symmetric: bool,
    distinct: bool,
) -> PyResult<PySampler> {
    let shape = Shape::new(sizes, orders)?;
    Ok(PySampler::new(if distinct {
        Complete::with_distinct_rows(shape, symmetric)?
    } else {
        Complete::with_repeats(shape)?
    }))
}

#[pyfunction]
fn collapsed_sampler(
    multiplicities: Vec<List<u64>>,
    orders: Vec<usize>,
    symmetric: bool,
) -> PyResult<PySampler> {
    Ok(PySampler::new(Complete::with_multiplicities(
        multiplicities.into_iter().map(|list| list.0).collect(),
        orders,
        symmetric,
    )?))
}

#[pyfunction]
fn both_orders_sampler(pairs: &PySampler) -> PyResult<PySampler> {
    Ok(PySampler::new(BothOrders::new(pairs.0.clone())?))
}

/// Returns each distinct row's first index and count, or `None` if there are more than `cap`.
#[pyfunction]
fn distinct_rows<'py>(
    table: PyReadonlyArray2<f64>,
    cap: usize,
    runtime: Runtime<'py>,
) -> PyResult<Option<(OutputArray<'py, i64>, OutputArray<'py, i64>)>> {
    let table = borrow_matrix(&table)?;
    let distinct = runtime.run_over(table.values().len(), |token| {
        distinct::count_distinct_rows(table, cap, token)
    })?;
    let Some(distinct) = distinct else {
        return Ok(None);
    };
    let first_rows = try_collect(distinct.iter().map(|&(row, _)| row as i64))?;
    let copies = try_collect(distinct.iter().map(|&(_, copies)| copies as i64))?;
    let py = runtime.py();
    Ok(Some((into_numpy(py, first_rows)?, into_numpy(py, copies)?)))
}

#[pyfunction]
fn label_rows<'py>(
    table: PyReadonlyArray2<f64>,
    runtime: Runtime<'py>,
) -> PyResult<OutputArray<'py, i64>> {
    let table = borrow_matrix(&table)?;
    let entries = table.values().len();
    let labels = runtime.run_over(entries, |token| distinct::label_rows(table, token))?;
    into_numpy(runtime.py(), labels)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(listed_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(complete_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(collapsed_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(both_orders_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(label_rows, module)?)?;
    module.add_function(wrap_pyfunction!(distinct_rows, module)?)
}
