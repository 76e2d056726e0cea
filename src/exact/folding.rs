//! Distances on a line as sums of minima, through the Brownian covariance.
//!
//! A value's radius is its distance from a centre. With radii r and s, |a − b| is
//! r + s − 2·min(r, s) if a and b lie on one side of the centre, and r + s otherwise. Energy
//! distance and distance covariance ignore terms in one argument, which leaves sums of minima.
//! These are nonnegative and free of any offset, and an outlier adds no more to them than its
//! nearest neighbour does.

use super::column::{Segment, SortedColumn};
use super::reduce::{CompensatedSum, update_parallel};
use crate::error::Result;
use crate::parallel::CancellationToken;
use crate::sort::keys::decode_float;

/// A column whose items start with the bits of their radius.
#[derive(Clone, Copy)]
pub struct FoldedColumn<'a, const W: usize, const WEIGHTED: bool = true> {
    /// The lower side followed by the upper side.
    pub all: Segment<'a, W, WEIGHTED>,
    /// Each is in ascending order of radius, and has the sample totals of `all`.
    pub sides: [Segment<'a, W, WEIGHTED>; 2],
}

impl<'a, const W: usize, const WEIGHTED: bool> FoldedColumn<'a, W, WEIGHTED> {
    /// Folds `column` at `centre`, in place. Its keys must encode floats.
    pub fn new(
        column: &'a mut SortedColumn<W, WEIGHTED>,
        centre: f64,
        token: &CancellationToken,
    ) -> Result<Self> {
        let items = &mut column.items;
        // Rows at `centre` may go to either side, and are used to balance the two.
        let lower_count = (items.len() / 2).clamp(
            items.partition_point(|item| decode_float(item[0]) < centre),
            items.partition_point(|item| decode_float(item[0]) <= centre),
        );
        rayon::join(
            || items[..lower_count].reverse(),
            || (column.weights.as_mut()).map(|weights| weights[..lower_count].reverse()),
        );
        update_parallel(items, token, move |_, item| {
            item[0] = (decode_float(item[0]) - centre).abs().to_bits();
        })?;
        let all @ Segment { items, sample } = column.as_segment();
        let sides = [0..lower_count, lower_count..items.len()].map(|range| Segment {
            items: &items[range.clone()],
            sample: sample.with_weights(sample.weights.map(|weights| &weights[range])),
        });
        Ok(Self { all, sides })
    }
}

#[inline(always)]
pub fn get_radius<const W: usize>(item: &[u64; W]) -> f64 {
    f64::from_bits(item[0])
}

/// Computes Σ w·min(radius, r) and Σ w·min(radius, r)² over the rows of one side, with weights w
/// and radii r, for an ascending sequence of `radius`.
pub struct MinimumCursor<'a, const W: usize, const WEIGHTED: bool> {
    side: Segment<'a, W, WEIGHTED>,
    /// The rows before `index` are included in `sum` and `square_sum`.
    index: usize,
    sum: CompensatedSum,
    square_sum: f64,
    /// The weight of the rows from `index` on. Updated only if `WEIGHTED`.
    remaining_weight: CompensatedSum,
}

impl<'a, const W: usize, const WEIGHTED: bool> MinimumCursor<'a, W, WEIGHTED> {
    pub fn new(side: Segment<'a, W, WEIGHTED>) -> Self {
        Self {
            side,
            index: 0,
            sum: CompensatedSum::default(),
            square_sum: 0.0,
            remaining_weight: side.sample.sum_weights(0..side.items.len()),
        }
    }

    #[inline(always)]
    fn advance(&mut self) {
        let radius = get_radius(&self.side.items[self.index]);
        let weight = self.side.sample.get_weight(self.index);
        self.sum.add(weight * radius);
        self.square_sum += weight * radius * radius;
        if WEIGHTED {
            self.remaining_weight.add(-weight);
        }
        self.index += 1;
    }

    /// Returns both sums at `radius`, with `excluded_weight` removed from the remaining rows.
    #[inline(always)]
    fn get_sums(&self, radius: f64, excluded_weight: f64) -> [f64; 2] {
        let remaining_count = self.side.items.len() - self.index;
        let remaining_weight = match WEIGHTED && remaining_count > 0 {
            true => (self.remaining_weight).subtract(CompensatedSum::new(excluded_weight)),
            false => remaining_count as i64 as f64 - excluded_weight,
        };
        let (head_sum, tail_sum) = (self.sum.to_f64(), radius * remaining_weight);
        [head_sum + tail_sum, self.square_sum + tail_sum * radius]
    }

    /// Returns both sums for one copy of the side's next row, over all other rows and copies.
    #[inline(always)]
    pub fn sum_within(&mut self) -> [f64; 2] {
        let sample = &self.side.sample;
        let copy_weight = sample.get_copy_weight(sample.get_weight(self.index));
        let sums = self.get_sums(get_radius(&self.side.items[self.index]), copy_weight);
        self.advance();
        sums
    }

    /// Returns both sums for a row of another sample at `radius`.
    #[inline(always)]
    pub fn sum_across(&mut self, radius: f64) -> [f64; 2] {
        let items = self.side.items;
        while self.index < items.len() && get_radius(&items[self.index]) < radius {
            self.advance();
        }
        self.get_sums(radius, 0.0)
    }
}
