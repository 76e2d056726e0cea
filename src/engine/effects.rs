//! First-order effects of single rows on a kernel's mean.

use crate::error::Result;
use crate::require;
use crate::sampler::Shape;

/// Describes the complete enumeration from which row sums were computed.
pub struct Enumeration<'a> {
    pub shape: &'a Shape,
    /// For each sample, the fraction of a slot's weight on each row; empty if uniform.
    pub row_fractions: &'a [&'a [f64]],
    pub tuple_count: f64,
    /// Whether each set of rows was evaluated in one order only.
    pub symmetric: bool,
}

impl Enumeration<'_> {
    /// Appends each row's effect, sample by sample: the kernel's mean over the tuples that hold
    /// the row, less its mean over all. Returns the variance of the kernel that they explain.
    ///
    /// `sums` is one output's part of `RowSums::by_row`, and `mean` its mean minus the centre.
    pub fn append_effects(
        &self,
        mut sums: &[f64],
        mean: f64,
        effects: &mut Vec<f64>,
    ) -> Result<f64> {
        let lengths = self
            .row_fractions
            .iter()
            .map(|row_fractions| row_fractions.len());
        require!(
            sums.len() == self.shape.slot_row_count()
                && (self.row_fractions.is_empty()
                    || lengths.eq(self.shape.sizes().iter().copied())),
            "the lengths of sums and row_fractions do not match the sample sizes"
        );
        let mut explained = 0.0;
        for (sample, (size, slots)) in self.shape.samples().enumerate() {
            let (sample_sums, order);
            ((sample_sums, sums), order) = (sums.split_at(size * slots.len()), slots.len() as f64);
            let row_fractions = self.row_fractions.get(sample);
            for row in 0..size {
                let fraction =
                    row_fractions.map_or(1.0 / size as f64, |row_fractions| row_fractions[row]);
                let (mut total, mut squares) = (0.0, 0.0);
                for sum in sample_sums[row..].iter().step_by(size) {
                    let slot_effect = sum / (self.tuple_count * fraction) - mean;
                    total += slot_effect;
                    squares += slot_effect * slot_effect;
                }
                effects.push(total / order);
                // With one order per set, only the total over a row's slots is meaningful.
                explained += fraction
                    * if self.symmetric {
                        total * total / order
                    } else {
                        squares
                    };
            }
        }
        Ok(explained)
    }
}
