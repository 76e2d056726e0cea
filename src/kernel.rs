//! Kernels: from a batch of tuples to their values.

mod compiled;
mod distance;
mod formula;
mod indicators;
mod midpoint;

pub use compiled::{BatchFunction, Compiled};
pub use distance::{Distance, Metric};
pub use formula::{Formula, Pointwise, side_of_midpoint};
pub use indicators::Indicators;
pub use midpoint::MidpointBalance;

use crate::error::Result;
use crate::parallel::CancellationToken;
use crate::sampler::TupleBatch;

/// Buffers that the caller reuses across batches.
#[derive(Debug, Default)]
pub struct Buffers {
    /// Output `v` of tuple `i` is at index `v * tuples.len() + i`.
    pub values: Vec<f64>,
    pub scratch: Vec<f64>,
}

pub trait Kernel: Sync {
    /// Copies what `evaluate` will read of the tuples' rows into `Buffers::scratch`. The engine
    /// calls it first, and perhaps on another thread.
    fn gather(&self, _tuples: &TupleBatch, _scratch: &mut Vec<f64>) -> Result<()> {
        Ok(())
    }

    /// Sizes and fills `buffers.values`, with the same number of values for every tuple.
    fn evaluate(
        &self,
        tuples: &TupleBatch,
        buffers: &mut Buffers,
        token: &CancellationToken,
    ) -> Result<()>;
}
