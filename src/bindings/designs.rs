//! Arrays, partitions and the samplers built on them.

use numpy::{
    PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyReadwriteArray2, PyUntypedArrayMethods,
};
use pyo3::prelude::*;

use super::sampler::PySampler;
use super::support::{
    List, RealArray, Runtime, borrow_indices, borrow_matrix, into_numpy, run_guarded,
};
use crate::memory::{require_free_memory, resize, try_collect, try_to_vec};
use crate::oa::{self, OrthogonalArray};
use crate::partition::{self, ScaledColumn};
use crate::random::Stream;
use crate::require;
use crate::sampler::Shape;
use crate::sampler::classical::{
    Bibd, BlockDesign, Blocks, Cyclic, Groups, Icudo, WithReplacement, WithoutReplacement,
};

/// Column indices, with each column's centre and scale factor.
type Scaling<'py> = (
    PyReadonlyArray1<'py, i64>,
    PyReadonlyArray1<'py, f64>,
    PyReadonlyArray1<'py, f64>,
);

fn read_scaling((columns, centres, factors): &Scaling) -> PyResult<Vec<ScaledColumn>> {
    let fields = borrow_indices(columns)?
        .iter()
        .zip(centres.as_slice()?)
        .zip(factors.as_slice()?);
    Ok(try_collect(fields.map(|((&column, &centre), &factor)| {
        ScaledColumn {
            column,
            centre,
            factor,
        }
    }))?)
}

fn read_indices(array: &PyReadonlyArray1<'_, i64>) -> PyResult<Vec<usize>> {
    Ok(try_to_vec(borrow_indices(array)?)?)
}

#[pyfunction]
fn tree_order<'py>(
    points: RealArray<'py>,
    axes: Scaling<'py>,
    groups: usize,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<i64>>> {
    let axes = read_scaling(&axes)?;
    let order = match &points {
        RealArray::Double(points) => {
            let points = borrow_matrix(points)?;
            runtime.run(|token| partition::order_by_tree(points, &axes, groups, token))
        }
        RealArray::Single(points) => {
            let points = borrow_matrix(points)?;
            runtime.run(|token| partition::order_by_tree(points, &axes, groups, token))
        }
    }?;
    into_numpy(runtime.py(), order)
}

/// The scores of every row, one row after another.
#[pyfunction]
fn project_rows<'py>(
    points: RealArray<'py>,
    axes: Scaling<'py>,
    loadings: PyReadonlyArray2<'py, f32>,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<f32>>> {
    let axes = read_scaling(&axes)?;
    let loadings = borrow_matrix(&loadings)?.values().as_chunks().0;
    let scores = match &points {
        RealArray::Double(points) => {
            let points = borrow_matrix(points)?;
            runtime.run(|token| partition::project_rows(points, &axes, loadings, token))
        }
        RealArray::Single(points) => {
            let points = borrow_matrix(points)?;
            runtime.run(|token| partition::project_rows(points, &axes, loadings, token))
        }
    }?;
    into_numpy(runtime.py(), scores)
}

#[pyfunction]
fn kmeans_labels<'py>(
    points: RealArray<'py>,
    axes: Scaling<'py>,
    training: PyReadonlyArray1<'py, i64>,
    labels: PyReadonlyArray1<'py, i64>,
    groups: usize,
    runtime: Runtime<'py>,
) -> PyResult<Bound<'py, PyArray1<i64>>> {
    let (axes, rows, labels) = (
        read_scaling(&axes)?,
        read_indices(&training)?,
        read_indices(&labels)?,
    );
    let labels = match &points {
        RealArray::Double(points) => {
            let points = borrow_matrix(points)?;
            runtime.run(|token| partition::fit_kmeans(points, &axes, &rows, labels, groups, token))
        }
        RealArray::Single(points) => {
            let points = borrow_matrix(points)?;
            runtime.run(|token| partition::fit_kmeans(points, &axes, &rows, labels, groups, token))
        }
    }?;
    into_numpy(runtime.py(), bytemuck::cast_vec(labels))
}

/// Returns the row count of the smallest orthogonal array, or `None` if it overflows 64 bits.
#[pyfunction]
fn least_array_rows(levels: List<usize>, strength: usize) -> PyResult<Option<u64>> {
    run_guarded(|| oa::count_min_rows(&levels.0, strength))
}

/// Writes the whole array into `out`.
#[pyfunction]
fn fill_array(
    mut out: PyReadwriteArray2<'_, i64>,
    levels: List<usize>,
    strength: usize,
    copies: u64,
    seed: Option<u64>,
    runtime: Runtime<'_>,
) -> PyResult<()> {
    let (is_contiguous, columns) = (out.is_c_contiguous(), levels.0.len());
    let out = out.as_slice_mut()?;
    runtime.run(|token| {
        let array = OrthogonalArray::new(levels.0, strength, copies, seed.map(Stream::new))?;
        require!(
            is_contiguous && array.rows().checked_mul(columns as u64) == Some(out.len() as u64),
            "out must be C-contiguous with shape ({}, {columns})",
            array.rows()
        );
        let chunk_rows = (1usize << 16).div_ceil(columns);
        let mut by_column = Vec::new();
        for (chunk_index, out) in out.chunks_mut(chunk_rows * columns).enumerate() {
            token.check()?;
            resize(&mut by_column, out.len(), 0)?;
            require_free_memory(array.bytes_to_fill())?;
            array.fill((chunk_index * chunk_rows) as u64, &mut by_column);
            let len = out.len() / columns;
            for (row, out) in out.chunks_exact_mut(columns).enumerate() {
                for (column, level) in out.iter_mut().enumerate() {
                    *level = by_column[column * len + row] as i64;
                }
            }
        }
        Ok(())
    })
}

#[derive(FromPyObject)]
enum PyGroups<'py> {
    Bounds(PyReadonlyArray1<'py, i64>),
    Even(usize),
}

#[pyfunction]
fn icudo_sampler(
    sizes: Vec<usize>,
    orders: Vec<usize>,
    groups: Vec<PyGroups<'_>>,
    strength: usize,
    copies: u64,
    debias: bool,
    seed: u64,
) -> PyResult<PySampler> {
    let read = |groups: &PyGroups<'_>| match groups {
        PyGroups::Bounds(bounds) => read_indices(bounds).map(Groups::Bounds),
        PyGroups::Even(count) => Ok(Groups::Even(*count)),
    };
    let groups = groups.iter().map(read).collect::<PyResult<_>>()?;
    let shape = Shape::new(sizes, orders)?;
    run_guarded(|| Icudo::new(shape, groups, strength, copies, debias, seed).map(PySampler::new))
}

#[pyfunction]
fn random_sampler(
    sizes: Vec<usize>,
    orders: Vec<usize>,
    count: u64,
    replace: bool,
    seed: u64,
) -> PyResult<PySampler> {
    let shape = Shape::new(sizes, orders)?;
    run_guarded(|| {
        if replace || !WithoutReplacement::can_index_sets(&shape) {
            return WithReplacement::new(shape, count, seed).map(PySampler::new);
        }
        WithoutReplacement::new(shape, count, seed).map(PySampler::new)
    })
}

#[pyfunction]
fn cyclic_sampler(
    sizes: Vec<usize>,
    orders: Vec<usize>,
    count: u64,
    seed: u64,
) -> PyResult<PySampler> {
    run_guarded(|| Cyclic::new(Shape::new(sizes, orders)?, count, seed).map(PySampler::new))
}

#[pyfunction]
fn blocks_sampler(
    sizes: Vec<usize>,
    orders: Vec<usize>,
    used: Vec<usize>,
    blocks: usize,
    seed: u64,
) -> PyResult<PySampler> {
    run_guarded(|| Blocks::new(Shape::new(sizes, orders)?, used, blocks, seed).map(PySampler::new))
}

/// The points and blocks of the largest design on at most `limit` points.
#[pyfunction]
fn largest_bibd(limit: usize, order: usize) -> PyResult<(usize, Option<u64>)> {
    run_guarded(|| {
        Shape::new(vec![limit], vec![order])?.require_distinct_rows()?;
        let block_design = BlockDesign::build_largest(limit, order);
        Ok((block_design.points, block_design.blocks))
    })
}

#[pyfunction]
fn bibd_sampler(
    sizes: Vec<usize>,
    orders: Vec<usize>,
    limits: Vec<usize>,
    seed: u64,
) -> PyResult<PySampler> {
    run_guarded(|| Bibd::new(Shape::new(sizes, orders)?, &limits, seed).map(PySampler::new))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(tree_order, module)?)?;
    module.add_function(wrap_pyfunction!(project_rows, module)?)?;
    module.add_function(wrap_pyfunction!(kmeans_labels, module)?)?;
    module.add_function(wrap_pyfunction!(least_array_rows, module)?)?;
    module.add_function(wrap_pyfunction!(fill_array, module)?)?;
    module.add_function(wrap_pyfunction!(icudo_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(random_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(cyclic_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(blocks_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(largest_bibd, module)?)?;
    module.add_function(wrap_pyfunction!(bibd_sampler, module)?)
}
