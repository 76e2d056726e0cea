//! A user's kernel, compiled to machine code by numba.

use super::{Buffers, Kernel};
use crate::error::{Error, Result};
use crate::memory::resize;
use crate::parallel::CancellationToken;
use crate::sampler::TupleBatch;

/// `(rows, len, start, stop, data, values)`: evaluates tuples `start..stop` of a batch of `len`.
///
/// It returns one plus the index of the first unfinished tuple. Zero is reserved, since a callback
/// returns it when an exception escapes.
pub type BatchFunction =
    unsafe extern "C" fn(*const usize, usize, usize, usize, *const usize, *mut f64) -> usize;

pub struct Compiled {
    batch: BatchFunction,
    data: Vec<usize>,
    outputs: usize,
}

/// Tuples between cancellation checks; small, so that a slow kernel responds to Ctrl-C.
const TUPLES_PER_CALL: usize = 16;

impl Compiled {
    /// # Safety
    ///
    /// For `data` and any tuples later passed to `evaluate`, `batch` must read only live memory,
    /// write only `outputs × len` values, and be thread-safe.
    pub unsafe fn new(batch: BatchFunction, data: Vec<usize>, outputs: usize) -> Self {
        Self {
            batch,
            data,
            outputs,
        }
    }
}

impl Kernel for Compiled {
    fn evaluate(
        &self,
        tuples: &TupleBatch,
        buffers: &mut Buffers,
        token: &CancellationToken,
    ) -> Result<()> {
        let len = tuples.len();
        resize(&mut buffers.values, self.outputs * len, 0.0)?;
        for start in (0..len).step_by(TUPLES_PER_CALL) {
            token.check()?;
            let stop = len.min(start + TUPLES_PER_CALL);
            let (rows, values) = (tuples.rows.as_ptr(), buffers.values.as_mut_ptr());
            // SAFETY: the buffers have the sizes that the contract of `new` requires.
            let status =
                unsafe { (self.batch)(rows, len, start, stop, self.data.as_ptr(), values) };
            if status != stop + 1 {
                return Err(Error::KernelFailed(
                    tuples.tuple(status.clamp(start + 1, stop) - 1),
                ));
            }
        }
        Ok(())
    }
}
