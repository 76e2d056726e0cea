//! The means and variances that follow from the sums of tiles.

use numpy::{PyReadonlyArray1, PyReadonlyArray2, PyReadonlyArray3, PyReadwriteArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::support::{OutputArray, borrow_indices, borrow_matrix, into_numpy, run_guarded};
use crate::tiles::centring;
use crate::tiles::moments::PositionSums;

fn as_position_sums<'a>(
    sums: &'a PyReadonlyArray2<f64>,
    counts: &'a Option<PyReadonlyArray1<f64>>,
) -> PyResult<PositionSums<'a>> {
    let sums = borrow_matrix(sums)?;
    Ok(PositionSums {
        sums: sums.values(),
        channels: sums.rows(),
        counts: counts.as_ref().map(|array| array.as_slice()).transpose()?,
    })
}

/// The flat fields of `BlockMoments`. `sums` are those within, and for a discrepancy those between.
#[pyfunction]
fn block_moments<'py>(
    statistic: &str,
    sums: Vec<PyReadonlyArray2<'py, f64>>,
    products: PyReadonlyArray3<'py, f64>,
    edges: Vec<PyReadonlyArray1<'py, i64>>,
    counts: Option<PyReadonlyArray1<'py, f64>>,
) -> PyResult<[OutputArray<'py>; 5]> {
    let sums = sums.iter().map(|sums| as_position_sums(sums, &counts));
    let sums = sums.collect::<PyResult<Vec<_>>>()?;
    let edges = edges
        .iter()
        .map(borrow_indices)
        .collect::<PyResult<Vec<_>>>()?;
    let (py, products) = (products.py(), products.as_slice()?);
    let moments = match (statistic, &sums[..], &edges[..]) {
        ("pair mean", [within], [edges]) => {
            run_guarded(|| within.compute_pair_means(edges, products))
        }
        ("dependence", [within], [edges]) => {
            run_guarded(|| within.compute_dependence(edges, products))
        }
        ("discrepancy", [within, between], [x, y]) => {
            run_guarded(|| within.compute_discrepancy(*between, [x, y], products))
        }
        _ => Err(PyValueError::new_err(format!(
            "statistic {statistic:?} does not take {} sums and {} edges",
            sums.len(),
            edges.len()
        ))),
    }?;
    Ok([
        into_numpy(py, moments.means)?,
        into_numpy(py, moments.scatter)?,
        into_numpy(py, moments.residual)?,
        into_numpy(py, moments.square)?,
        into_numpy(py, moments.influence)?,
    ])
}

#[pyfunction]
fn centring_offsets<'py>(
    within: PyReadonlyArray2<'py, f64>,
    edges: PyReadonlyArray1<'py, i64>,
    counts: Option<PyReadonlyArray1<'py, f64>>,
) -> PyResult<OutputArray<'py>> {
    let (sums, edges) = (as_position_sums(&within, &counts)?, borrow_indices(&edges)?);
    into_numpy(
        within.py(),
        run_guarded(|| sums.compute_centring_offsets(edges))?,
    )
}

#[pyfunction]
fn u_centre(mut matrix: PyReadwriteArray1<f64>) -> PyResult<f64> {
    let matrix = matrix.as_slice_mut()?;
    run_guarded(|| centring::apply_u_centring(matrix))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(u_centre, module)?)?;
    module.add_function(wrap_pyfunction!(centring_offsets, module)?)?;
    module.add_function(wrap_pyfunction!(block_moments, module)?)
}
