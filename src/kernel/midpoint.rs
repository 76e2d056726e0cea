//! The symmetry kernel with one slot summed out.

use super::formula::side_of_midpoint;
use super::{Buffers, Kernel};
use crate::error::Result;
use crate::memory::try_reserve;
use crate::parallel::CancellationToken;
use crate::sampler::TupleBatch;

/// For a pair of rows, three times the mean over all other rows `a` of sign(2a − b − c).
///
/// Its mean over pairs is the symmetry kernel's mean over triples. It is smooth where that
/// kernel jumps, so a net needs hundreds of times fewer tuples.
pub struct MidpointBalance<'a> {
    pub sorted: &'a [f64],
    pub rounding: f64,
}

const SEARCH_BATCH: usize = 32;

impl MidpointBalance<'_> {
    fn compare_to_midpoint(&self, row: usize, (b, c): (f64, f64)) -> f64 {
        side_of_midpoint(self.sorted[row], b, c, self.rounding)
    }

    /// Counts, for each pair, the rows whose sign is below `bound`. The binary searches are
    /// interleaved, so that their cache misses overlap.
    fn count_rows_below(&self, pairs: &[(f64, f64)], bound: f64) -> [usize; SEARCH_BATCH] {
        let mut counts = [0; SEARCH_BATCH];
        let mut span = self.sorted.len() + 1;
        while span > 1 {
            let step = span / 2;
            for (count, &pair) in counts.iter_mut().zip(pairs) {
                *count +=
                    step * usize::from(self.compare_to_midpoint(*count + step - 1, pair) < bound);
            }
            span -= step;
        }
        counts
    }
}

impl Kernel for MidpointBalance<'_> {
    fn evaluate(
        &self,
        tuples: &TupleBatch,
        buffers: &mut Buffers,
        _: &CancellationToken,
    ) -> Result<()> {
        let n = self.sorted.len();
        buffers.values.clear();
        try_reserve(&mut buffers.values, tuples.len())?;
        let mut pairs = [(0.0, 0.0); SEARCH_BATCH];
        for (first, second) in tuples
            .slot(0)
            .chunks(SEARCH_BATCH)
            .zip(tuples.slot(1).chunks(SEARCH_BATCH))
        {
            let pairs = &mut pairs[..first.len()];
            for (pair, (&b, &c)) in pairs.iter_mut().zip(first.iter().zip(second)) {
                *pair = (self.sorted[b], self.sorted[c]);
            }
            let negative = self.count_rows_below(pairs, 0.0);
            let tied = negative
                .iter()
                .zip(&*pairs)
                .any(|(&row, &pair)| row < n && self.compare_to_midpoint(row, pair) == 0.0);
            let not_positive = if tied {
                self.count_rows_below(pairs, 1.0)
            } else {
                negative
            };
            // The pair's two rows have opposite signs, so they cancel.
            let balances =
                (0..pairs.len()).map(|i| (n - not_positive[i]) as f64 - negative[i] as f64);
            buffers
                .values
                .extend(balances.map(|balance| 3.0 * balance / (n as f64 - 2.0)));
        }
        Ok(())
    }
}
