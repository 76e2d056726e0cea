//! The full factorial, in any mix of levels.

use crate::error::Result;
use crate::memory::try_collect;

/// The last column's levels are visited in bands of this many, so that the rows of data that a
/// band draws from stay in cache.
pub const BAND_LEVELS: u64 = 128;

/// Rows are indexed by band, then by copy, then by the columns from first to last.
pub struct Factorial {
    levels: Vec<u64>,
    rows_per_last_level: u64,
}

impl Factorial {
    pub fn new(levels: &[usize], rows: u64) -> Result<Self> {
        let levels = try_collect(levels.iter().map(|&level| level as u64))?;
        Ok(Self {
            rows_per_last_level: rows / levels[levels.len() - 1],
            levels,
        })
    }

    /// Writes the `levels` of row `index`. Returns the length of the run from that row in which
    /// only the last column changes, by increments of 1.
    pub fn locate_run(&self, index: u64, levels: &mut [usize]) -> usize {
        let last = self.levels.len() - 1;
        let (low, width, within) = self.locate_band(index);
        let (mut remainder, phase) = (within / width, within % width);
        levels[last] = (low + phase) as usize;
        for column in (0..last).rev() {
            levels[column] = (remainder % self.levels[column]) as usize;
            remainder /= self.levels[column];
        }
        (width - phase) as usize
    }

    /// Returns the first level and the width of the band of row `index`, and the row's offset in
    /// it.
    #[inline(always)]
    fn locate_band(&self, index: u64) -> (u64, u64, u64) {
        let low = index / self.rows_per_last_level / BAND_LEVELS * BAND_LEVELS;
        let width = BAND_LEVELS.min(self.levels[self.levels.len() - 1] - low);
        (low, width, index - low * self.rows_per_last_level)
    }

    #[inline(always)]
    pub fn fill(&self, start: u64, out: &mut [usize]) {
        let last = self.levels.len() - 1;
        let len = out.len() / self.levels.len();
        let mut filled = 0;
        while filled < len {
            let (low, width, within) = self.locate_band(start + filled as u64);
            let count = (width * self.rows_per_last_level - within).min((len - filled) as u64);
            let span = filled..filled + count as usize;
            let cycling = &mut out[last * len..][span.clone()];
            fill_cyclic(
                cycling,
                low as usize,
                width as usize,
                (within % width) as usize,
            );
            let mut period = width;
            for column in (0..last).rev() {
                let out = &mut out[column * len..][span.clone()];
                fill_stepped(out, within, period, self.levels[column]);
                period *= self.levels[column];
            }
            filled = span.end;
        }
    }
}

/// Sets `out[i]` to `low + (phase + i) % width`.
#[inline(always)]
fn fill_cyclic(mut out: &mut [usize], low: usize, width: usize, mut phase: usize) {
    while !out.is_empty() {
        let (run, remainder) = out.split_at_mut(out.len().min(width - phase));
        for (offset, level) in run.iter_mut().enumerate() {
            *level = low + phase + offset;
        }
        (out, phase) = (remainder, 0);
    }
}

/// Sets `out[i]` to `(start + i) / period % levels`.
#[inline(always)]
fn fill_stepped(mut out: &mut [usize], start: u64, period: u64, levels: u64) {
    let (mut level, mut remaining) = (start / period % levels, period - start % period);
    while !out.is_empty() {
        let (run, remainder) = out.split_at_mut(remaining.min(out.len() as u64) as usize);
        run.fill(level as usize);
        level = if level + 1 == levels { 0 } else { level + 1 };
        (out, remaining) = (remainder, period);
    }
}
