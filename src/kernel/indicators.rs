//! A kernel whose outputs are the indicators `inner value ≤ threshold`, one per threshold.

use super::{Buffers, Kernel};
use crate::error::Result;
use crate::memory::resize;
use crate::parallel::CancellationToken;
use crate::require;
use crate::sampler::TupleBatch;

pub struct Indicators<'a> {
    pub inner: &'a dyn Kernel,
    pub thresholds: &'a [f64],
    /// Whether the inner kernel's value is appended as the last output.
    pub keeps_value: bool,
}

impl Kernel for Indicators<'_> {
    fn gather(&self, tuples: &TupleBatch, scratch: &mut Vec<f64>) -> Result<()> {
        self.inner.gather(tuples, scratch)
    }

    fn evaluate(
        &self,
        tuples: &TupleBatch,
        buffers: &mut Buffers,
        token: &CancellationToken,
    ) -> Result<()> {
        self.inner.evaluate(tuples, buffers, token)?;
        let (len, values) = (tuples.len(), &mut buffers.values);
        require!(
            values.len() == len,
            "kernel must return one value for each tuple to have a quantile, not {}; call \
             uquantile for each",
            values.len() / len
        );
        let end = self.thresholds.len() * len;
        resize(values, end + len, 0.0)?;
        values.copy_within(..len, end);
        let (indicators, inner_values) = values.split_at_mut(end);
        for (indicators, &threshold) in indicators.chunks_mut(len).zip(self.thresholds) {
            for (indicator, &value) in indicators.iter_mut().zip(&*inner_values) {
                // `0.0 * value` propagates a non-finite value as NaN, which the engine reports.
                *indicator = f64::from(u8::from(value <= threshold)) + 0.0 * value;
            }
        }
        values.truncate(end + len * usize::from(self.keeps_value));
        Ok(())
    }
}
