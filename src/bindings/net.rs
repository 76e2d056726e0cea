//! Nets, and the samplers that measure the terms of the sampling variance.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use super::sampler::PySampler;
use super::support::{List, borrow_indices, run_guarded};
use crate::error::Result;
use crate::memory::try_to_vec;
use crate::require;
use crate::sampler::{
    Anchors, Axis, ConditionalSampler, Differences, MAX_SLOTS, Net, OrderStatistics, Shape,
    Stratum, sobol,
};

/// For each sample, its strata as (rows, fraction, stretch).
type Strata = Vec<Vec<(usize, f64, f64)>>;

fn build_net(strata: Strata, orders: Vec<usize>, count: u64, seed: u64) -> Result<Net> {
    let axes = strata.into_iter().map(|sample| {
        let strata = sample.into_iter().map(|(rows, fraction, stretch)| Stratum {
            rows,
            fraction,
            stretch,
        });
        Axis::new(&strata.collect::<Vec<_>>())
    });
    Net::new(axes.collect::<Result<_>>()?, orders, count, seed)
}

#[pyfunction]
fn net_sampler(strata: Strata, orders: Vec<usize>, count: u64, seed: u64) -> PyResult<PySampler> {
    Ok(PySampler::new(build_net(strata, orders, count, seed)?))
}

#[pyfunction]
fn order_statistics_sampler(
    sizes: Vec<usize>,
    stretched: Vec<usize>,
    orders: Vec<usize>,
    count: u64,
    seed: u64,
) -> PyResult<PySampler> {
    let shape = Shape::new(sizes, orders)?;
    let sampler = OrderStatistics::new(shape, stretched, count, seed)?;
    Ok(PySampler::new(sampler))
}

/// `effort` is (anchors per stratum, inner samples per anchor).
#[pyfunction]
fn anchors_sampler(
    strata: Strata,
    orders: Vec<usize>,
    symmetric: bool,
    sample: usize,
    edges: List<usize>,
    effort: (usize, u64),
    seed: u64,
) -> PyResult<PySampler> {
    let inner_net = build_net(strata, orders, effort.1, seed)?;
    run_guarded(|| Anchors::new(&inner_net, sample, &edges.0, effort.0, symmetric, seed))
        .map(PySampler::new)
}

#[pyfunction]
fn partners_sampler(
    strata: Strata,
    orders: Vec<usize>,
    symmetric: bool,
    sample: usize,
    anchors: PyReadonlyArray1<i64>,
    partners: u64,
    seed: u64,
) -> PyResult<PySampler> {
    let (net, anchors) = (
        build_net(strata, orders, partners, seed)?,
        try_to_vec(borrow_indices(&anchors)?)?,
    );
    Ok(PySampler::new(ConditionalSampler::new(
        net, sample, anchors, symmetric, seed,
    )?))
}

#[pyfunction]
fn differences_sampler(
    sizes: Vec<usize>,
    orders: Vec<usize>,
    pairs: List<[usize; 2]>,
    seed: u64,
) -> PyResult<PySampler> {
    Ok(PySampler::new(Differences::new(
        Shape::new(sizes, orders)?,
        pairs.0,
        seed,
    )?))
}

/// One coordinate of the unscrambled Sobol′ points, as multiples of 2⁻⁶⁴.
#[pyfunction]
fn sobol_points(dimension: usize, start: u64, len: usize) -> PyResult<Vec<u64>> {
    run_guarded(|| {
        require!(
            dimension < MAX_SLOTS,
            "dimension must be below {MAX_SLOTS}, got {dimension}"
        );
        sobol::generate_unscrambled_points(dimension, start, len)
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(net_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(order_statistics_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(anchors_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(partners_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(differences_sampler, module)?)?;
    module.add_function(wrap_pyfunction!(sobol_points, module)?)
}
