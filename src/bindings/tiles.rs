//! Distance kernels on tiles.

use bytemuck::cast_vec;
use numpy::{PyReadonlyArray1, PyReadwriteArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::support::{
    OutputArray, RealArray, Runtime, SORT_PASSES, borrow_indices, into_numpy, run_guarded,
};
use crate::memory::try_collect;
use crate::simd::get_arch;
use crate::tiles::group_sums::GroupSums;
use crate::tiles::pair_kernel::{Geometry, PairKernel};
use crate::tiles::points::{Points, RowScale};
use crate::tiles::profile::Profile;
use crate::tiles::sums::{Integrand, Rectangle, SumRequest};
use crate::tiles::{dispersion, keys, values};

/// The fields of `icudo_rs._methods.tiles.pair_kernel.PairKernel`.
#[derive(FromPyObject)]
pub struct PairKernelSpec<'py> {
    name: String,
    tables: Vec<RealArray<'py>>,
    scale: f64,
    rate: f64,
    scores: Option<RealArray<'py>>,
    gaps: Vec<f64>,
    single: bool,
}

fn as_points<'a>(arrays: &'a [RealArray], scale: RowScale) -> PyResult<Points<'a>> {
    let tables = arrays.iter().map(RealArray::table);
    Ok(Points::new(&tables.collect::<PyResult<Vec<_>>>()?, scale)?)
}

impl PairKernelSpec<'_> {
    pub fn build_kernel(&self) -> PyResult<PairKernel<'_>> {
        let name = self.name.as_str();
        let profile = match name {
            "cityblock" | "cosine" | "product" | "sqeuclidean" => Profile::Linear,
            "euclidean" => Profile::Root,
            "gaussian" => Profile::Gaussian,
            "imq" => Profile::InverseMultiquadric,
            "laplace" => Profile::Laplace,
            "polynomial" => Profile::Cubic,
            _ => return Err(PyValueError::new_err(format!("no tiles for {name:?}"))),
        };
        let geometry = match (name, &self.scores) {
            (_, Some(scores)) => {
                let scale = RowScale::By(self.scale.recip());
                Geometry::Stein(as_points(std::slice::from_ref(scores), scale)?)
            }
            ("cityblock", _) => Geometry::Cityblock,
            ("polynomial" | "product", _) => Geometry::InnerProduct,
            _ => Geometry::SquaredDistance,
        };
        let scale = if name == "cosine" {
            RowScale::UnitLength
        } else {
            RowScale::By(self.scale)
        };
        let mut kernel = PairKernel::new(
            as_points(&self.tables, scale)?,
            geometry,
            profile,
            self.rate,
        )?;
        kernel.single = self.single;
        Ok(kernel.with_categories(&self.gaps)?)
    }
}

/// Estimates the cost of `pairs` evaluations of `kernels`, in entries of a linear pass.
fn estimate_cost(kernels: &[PairKernel], pairs: usize) -> usize {
    let steps: usize = kernels.iter().map(|kernel| kernel.depth() + 16).sum();
    pairs.saturating_mul(steps) / 32
}

/// Reads rows of (top, bottom, left, right).
fn read_rectangles(edges: &PyReadonlyArray1<i64>) -> PyResult<Vec<Rectangle>> {
    let rectangle = |&[top, bottom, left, right]: &[usize; 4]| Rectangle {
        rows: top..bottom,
        columns: left..right,
    };
    Ok(try_collect(
        borrow_indices(edges)?.as_chunks().0.iter().map(rectangle),
    )?)
}

#[pyfunction]
fn count_pairs(rectangles: PyReadonlyArray1<i64>) -> PyResult<u128> {
    Ok(read_rectangles(&rectangles)?
        .iter()
        .map(Rectangle::pairs)
        .sum())
}

/// Sums one kernel, or the product of two that are centred by `offsets`. See `SumRequest`.
/// With one kernel, `squares` adds its raw values as a second channel.
#[pyfunction]
fn tile_sums<'py>(
    kernels: Vec<PairKernelSpec<'py>>,
    offsets: Vec<PyReadonlyArray1<'py, f64>>,
    squares: bool,
    order: Option<PyReadonlyArray1<'py, i64>>,
    counts: Option<PyReadonlyArray1<'py, f64>>,
    rectangles: PyReadonlyArray1<'py, i64>,
    runtime: Runtime<'py>,
) -> PyResult<(OutputArray<'py>, OutputArray<'py>, OutputArray<'py>)> {
    let kernels: Vec<_> = kernels
        .iter()
        .map(PairKernelSpec::build_kernel)
        .collect::<PyResult<_>>()?;
    let integrand = match (&kernels[..], &offsets[..]) {
        ([kernel], []) if squares => Integrand::WithRaw(kernel),
        ([kernel], []) => Integrand::Single(kernel),
        ([a, b], [a_offsets, b_offsets]) => Integrand::Product {
            factors: [a, b],
            offsets: [a_offsets.as_slice()?, b_offsets.as_slice()?],
            squares,
        },
        _ => {
            return Err(PyValueError::new_err(
                "give one kernel, or two with their offsets",
            ));
        }
    };
    let rectangles = read_rectangles(&rectangles)?;
    let request = SumRequest {
        integrand,
        order: order.as_ref().map(borrow_indices).transpose()?,
        counts: counts.as_ref().map(|array| array.as_slice()).transpose()?,
        rectangles: &rectangles,
    };
    let pairs = rectangles.iter().map(Rectangle::pairs).sum::<u128>();
    let entries = estimate_cost(&kernels, pairs.try_into().unwrap_or(usize::MAX));
    let sums = runtime.run_over(entries, |token| request.compute_sums(get_arch(), token))?;
    let py = runtime.py();
    Ok((
        into_numpy(py, sums.within)?,
        into_numpy(py, sums.between)?,
        into_numpy(py, sums.totals)?,
    ))
}

/// See `GroupSums`.
#[pyfunction]
fn sum_group_pairs<'py>(
    kernel: PairKernelSpec<'py>,
    order: PyReadonlyArray1<'py, i64>,
    edges: PyReadonlyArray1<'py, i64>,
    narrow: bool,
    runtime: Runtime<'py>,
) -> PyResult<OutputArray<'py>> {
    let (kernel, order, edges) = (
        &kernel.build_kernel()?,
        borrow_indices(&order)?,
        borrow_indices(&edges)?,
    );
    let request = GroupSums {
        kernel,
        order,
        edges,
        adds_bandwidths: narrow,
    };
    let pairs = order.len().saturating_mul(order.len()) / 2;
    let entries = estimate_cost(std::slice::from_ref(kernel), pairs);
    let sums = runtime.run_over(entries, |token| request.compute(get_arch(), token))?;
    into_numpy(runtime.py(), sums.into_flattened())
}

#[pyfunction]
fn tile_values(
    kernel: PairKernelSpec,
    rows: PyReadonlyArray1<i64>,
    columns: Option<PyReadonlyArray1<i64>>,
    mut out: PyReadwriteArray1<f64>,
    runtime: Runtime,
) -> PyResult<()> {
    let (kernel, rows, out) = (
        kernel.build_kernel()?,
        borrow_indices(&rows)?,
        out.as_slice_mut()?,
    );
    let columns = columns.as_ref().map(borrow_indices).transpose()?;
    let entries = estimate_cost(std::slice::from_ref(&kernel), out.len());
    runtime.run_over(entries, |token| {
        values::fill_matrix(&kernel, rows, columns, out, get_arch(), token)
    })
}

/// Returns the sum, the sum of squared norms and the largest squared norm of `scale` × row −
/// `centre`.
#[pyfunction]
fn row_spread<'py>(
    table: RealArray<'py>,
    scale: f64,
    centre: PyReadonlyArray1<'py, f64>,
    runtime: Runtime<'py>,
) -> PyResult<(OutputArray<'py>, f64, f64)> {
    let (tables, centre) = ([table], centre.as_slice()?);
    let rows = as_points(&tables, RowScale::By(scale))?;
    let result = runtime.run_over(rows.entries(), |token| {
        dispersion::compute_dispersion(&rows, centre, get_arch(), token)
    })?;
    Ok((
        into_numpy(runtime.py(), result.sums)?,
        result.squares,
        result.largest,
    ))
}

/// The widest range of a column, in at most `rows` evenly spaced rows of each table.
#[pyfunction]
fn widest_range(tables: Vec<RealArray>, rows: usize) -> PyResult<f64> {
    let stacked = as_points(&tables, RowScale::By(1.0))?;
    run_guarded(|| stacked.find_widest_range(rows))
}

/// Hashes each row of the horizontally concatenated tables `parts`.
#[pyfunction]
fn row_keys<'py>(
    parts: Vec<RealArray<'py>>,
    runtime: Runtime<'py>,
) -> PyResult<OutputArray<'py, u64>> {
    let parts = parts
        .chunks(1)
        .map(|table| as_points(table, RowScale::By(1.0)));
    let parts = parts.collect::<PyResult<Vec<_>>>()?;
    let entries = parts.iter().map(Points::entries).sum();
    let keys = runtime.run_over(entries, |token| keys::hash_rows(&parts, token))?;
    into_numpy(runtime.py(), keys)
}

#[pyfunction]
fn count_keys<'py>(
    keys: PyReadonlyArray1<'py, u64>,
    runtime: Runtime<'py>,
) -> PyResult<(OutputArray<'py, i64>, OutputArray<'py, i64>)> {
    let keys = keys.as_slice()?;
    let (first_rows, counts) = runtime.run(|token| keys::count_keys(keys, token))?;
    let py = runtime.py();
    Ok((
        into_numpy(py, cast_vec(first_rows))?,
        into_numpy(py, cast_vec(counts))?,
    ))
}

/// At most `size` rows of stacked tables, chosen and ordered by their values alone.
#[pyfunction]
fn rows_by_key<'py>(
    tables: Vec<RealArray<'py>>,
    size: usize,
    runtime: Runtime<'py>,
) -> PyResult<OutputArray<'py, i64>> {
    let stacked = [as_points(&tables, RowScale::By(1.0))?];
    let rows = runtime.run_over(SORT_PASSES * stacked[0].entries(), |token| {
        keys::sample_by_key(&keys::hash_rows(&stacked, token)?, size, token)
    })?;
    into_numpy(runtime.py(), cast_vec(rows))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(count_keys, module)?)?;
    module.add_function(wrap_pyfunction!(count_pairs, module)?)?;
    module.add_function(wrap_pyfunction!(widest_range, module)?)?;
    module.add_function(wrap_pyfunction!(row_keys, module)?)?;
    module.add_function(wrap_pyfunction!(row_spread, module)?)?;
    module.add_function(wrap_pyfunction!(rows_by_key, module)?)?;
    module.add_function(wrap_pyfunction!(sum_group_pairs, module)?)?;
    module.add_function(wrap_pyfunction!(tile_sums, module)?)?;
    module.add_function(wrap_pyfunction!(tile_values, module)?)
}
