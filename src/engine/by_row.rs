//! Per-row sums of a kernel's values, for the jackknife.

use super::{Totals, TotalsDetail, require_finite};
use crate::error::Result;
use crate::memory::{resize, try_collect, try_to_vec};
use crate::sampler::{Shape, TupleBatch};

/// Sums of weight × (value − centre).
#[derive(Debug, Default)]
pub struct RowSums {
    pub centre: Vec<f64>,
    pub totals: Totals,
    /// A flat (values, slots, rows) array. It is empty before the first evaluation.
    pub by_row: Vec<f64>,
}

impl RowSums {
    /// An empty `centre` means the first tuple's values.
    pub(super) fn with_centre(centre: &[f64]) -> Result<Self> {
        Ok(Self {
            centre: try_to_vec(centre)?,
            ..Self::default()
        })
    }

    /// Accumulates one chunk, and overwrites `values` with the weighted deviations.
    pub(super) fn add(
        &mut self,
        shape: &Shape,
        tuples: &TupleBatch,
        values: &mut [f64],
    ) -> Result<()> {
        if self.centre.is_empty() {
            self.centre = try_collect(values.iter().step_by(tuples.len()).copied())?;
        }
        self.totals
            .add(tuples, values, &self.centre, TotalsDetail::Dispersion)?;
        let sums_len = shape.slot_row_count();
        resize(&mut self.by_row, self.centre.len() * sums_len, 0.0)?;
        let outputs = values.chunks_exact_mut(tuples.len()).zip(&self.centre);
        for ((terms, centre), mut remaining) in outputs.zip(self.by_row.chunks_exact_mut(sums_len))
        {
            for (term, weight) in terms.iter_mut().zip(&tuples.weights) {
                *term = weight * (*term - centre);
            }
            for (size, slots) in shape.samples() {
                for slot in slots {
                    let sums;
                    (sums, remaining) = remaining.split_at_mut(size);
                    scatter(terms, tuples.slot(slot), sums);
                }
            }
        }
        Ok(())
    }
}

/// Adds `terms[i]` to `sums[rows[i]]`. Long runs of one row are summed in a register.
fn scatter(terms: &[f64], rows: &[usize], sums: &mut [f64]) {
    let (mut current, mut run_sum) = (rows[0], 0.0);
    for (term, &row) in terms.iter().zip(rows) {
        if row != current {
            sums[current] += run_sum;
            (current, run_sum) = (row, 0.0);
        }
        run_sum += term;
    }
    sums[current] += run_sum;
}

/// Replaces the values of both orders of each pair by their mean, the symmetrised kernel.
pub(super) fn merge_both_orders(tuples: &TupleBatch, values: &mut [f64]) -> Result<()> {
    require_finite(tuples, values)?;
    for pair in values.as_chunks_mut::<2>().0 {
        *pair = [0.5 * pair[0] + 0.5 * pair[1]; 2];
    }
    Ok(())
}
