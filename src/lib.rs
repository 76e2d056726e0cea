//! The core of icudo-rs: everything that runs once per row or once per tuple.
//!
//! Data flows one way: rows are ordered (`partition`), a `sampler` picks tuples, a `kernel`
//! gives them values and the `engine` sums them. `exact` and `tiles` bypass tuples for the
//! kernels that allow it.

#[cfg(feature = "python")]
mod bindings;
pub mod correlation;
pub mod distinct;
pub mod engine;
pub mod error;
pub mod exact;
pub mod kernel;
pub mod landmarks;
pub mod matrix;
pub mod memory;
pub mod oa;
pub mod outlying;
pub mod parallel;
pub mod partition;
pub mod permutation;
pub mod pilot;
pub mod product;
pub mod quantile;
pub mod random;
pub mod sampler;
pub mod simd;
pub mod sort;
pub mod standardise;
pub mod subsample;
pub mod sum;
pub mod tiles;
pub mod vectors;
