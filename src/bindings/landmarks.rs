//! Features from landmarks.

use numpy::{PyArray1, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use super::support::{Runtime, borrow_indices, borrow_matrix, into_numpy};
use super::tiles::PairKernelSpec;
use crate::landmarks::by_row::reduce_features;
use crate::landmarks::features::FeatureMap;
use crate::landmarks::outer::OuterSums;
use crate::simd::get_arch;
use crate::tiles::pair_kernel::PairKernel;

/// A pass over one number takes about as long as this many multiplications.
const MULTIPLICATIONS_PER_ENTRY: usize = 32;

/// The fields of `icudo_rs._methods.landmarks.features.Features`.
#[derive(FromPyObject)]
struct FeatureMapSpec<'py> {
    kernel: PairKernelSpec<'py>,
    landmarks: PyReadonlyArray1<'py, i64>,
    centre: PyReadonlyArray1<'py, f64>,
    transform: Option<PyReadonlyArray2<'py, f64>>,
}

impl FeatureMapSpec<'_> {
    fn build_map<'a>(&'a self, kernel: &'a PairKernel<'a>) -> PyResult<FeatureMap<'a>> {
        let (landmarks, centre) = (borrow_indices(&self.landmarks)?, self.centre.as_slice()?);
        let transform = self.transform.as_ref().map(borrow_matrix).transpose()?;
        Ok(FeatureMap::new(kernel, landmarks, centre, transform)?)
    }
}

/// See `reduce_features`.
#[pyfunction]
fn features_by_row<'py>(
    features: FeatureMapSpec<'py>,
    kept: usize,
    partner: Option<FeatureMapSpec<'py>>,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let kernel = features.kernel.build_kernel()?;
    let map = features.build_map(&kernel)?;
    let other_kernel = partner
        .as_ref()
        .map(|p| p.kernel.build_kernel())
        .transpose()?;
    let other = partner.as_ref().zip(other_kernel.as_ref());
    let other = other.map(|(p, kernel)| p.build_map(kernel)).transpose()?;
    let cost = map.cost_per_row() + other.as_ref().map_or(0, FeatureMap::cost_per_row);
    let entries = map.rows().saturating_mul(cost) / MULTIPLICATIONS_PER_ENTRY;
    let result = runtime.run_over(entries, |token| {
        reduce_features(&map, kept, other.as_ref(), get_arch(), token)
    })?;
    into_numpy(runtime.py(), result)
}

/// See `OuterSums`.
#[pyfunction]
fn feature_outer_sums<'py>(
    x: FeatureMapSpec<'py>,
    y: FeatureMapSpec<'py>,
    order: PyReadonlyArray1<'py, i64>,
    bins: usize,
    counts: Option<PyReadonlyArray1<'py, f64>>,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let kernels = (x.kernel.build_kernel()?, y.kernel.build_kernel()?);
    let (x, y) = (x.build_map(&kernels.0)?, y.build_map(&kernels.1)?);
    let request = OuterSums {
        maps: [&x, &y],
        order: borrow_indices(&order)?,
        bins,
        counts: counts.as_ref().map(|array| array.as_slice()).transpose()?,
    };
    let cost = x.cost_per_row() + y.cost_per_row() + bins.saturating_mul(x.count() * y.count());
    let entries = request.order.len().saturating_mul(cost) / MULTIPLICATIONS_PER_ENTRY;
    let result = runtime.run_over(entries, |token| request.compute_sums(get_arch(), token))?;
    into_numpy(runtime.py(), result)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(feature_outer_sums, module)?)?;
    module.add_function(wrap_pyfunction!(features_by_row, module)?)
}
