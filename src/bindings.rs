//! The extension module `icudo_rs._core`: the only Rust code that depends on Python.

mod callback;
mod correlation;
mod designs;
mod engine;
mod enumeration;
mod exact;
mod expansion;
mod influence;
mod kernel;
mod landmarks;
mod moments;
mod net;
mod order;
mod permutation;
mod pilot;
mod quantile;
mod records;
mod sampler;
mod support;
mod tiles;
mod vectors;

use pyo3::prelude::*;

use crate::memory::ensure_reserve;
use crate::simd;

/// The SIMD levels that this processor runs, narrowest first.
#[pyfunction]
fn simd_levels() -> Vec<&'static str> {
    simd::list_levels().map(|level| level.0).collect()
}

#[pyfunction]
fn simd_level() -> &'static str {
    simd::get_level().0
}

#[pyfunction]
fn choose_simd_level(name: &str) -> PyResult<()> {
    Ok(simd::select_level(name)?)
}

#[pymodule(gil_used = false)]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    if let Ok(name) = std::env::var("ICUDO_SIMD") {
        simd::select_level(&name)?;
    }
    ensure_reserve()?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(simd_levels, module)?)?;
    module.add_function(wrap_pyfunction!(simd_level, module)?)?;
    module.add_function(wrap_pyfunction!(choose_simd_level, module)?)?;
    correlation::register(module)?;
    designs::register(module)?;
    engine::register(module)?;
    enumeration::register(module)?;
    exact::register(module)?;
    influence::register(module)?;
    landmarks::register(module)?;
    moments::register(module)?;
    net::register(module)?;
    order::register(module)?;
    permutation::register(module)?;
    pilot::register(module)?;
    records::register(module)?;
    quantile::register(module)?;
    sampler::register(module)?;
    tiles::register(module)?;
    vectors::register(module)?;
    // The module is private, and exports nothing.
    module.delattr("__all__")
}
