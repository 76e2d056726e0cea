//! The two-sample hinge loss: the kernel max(0, 1 − (y − x)).

use super::column::{Segment, SortedColumn};
use super::influence::{Influence, RowOutput, project_rows};
use super::reduce::{map_pair, sum_sequential};
use super::sample::Sample;
use super::second_order::estimate_two_sample;
use super::summary::{Summary, SummaryBuilder};
use crate::error::Result;
use crate::parallel::CancellationToken;
use crate::sort::keys::{Column, decode_float, sort_floats};

/// Weighted sums of the distances of ascending scores below the last one. Only differences of
/// scores enter the sums, so neither an offset nor a wide range costs accuracy.
#[derive(Clone, Copy, Default)]
pub(super) struct HingeAccumulator {
    last_score: f64,
    total_weight: f64,
    sum: f64,
    square_sum: f64,
}

impl HingeAccumulator {
    /// Returns the sums of the distances below `last_score + offset`, and of their squares.
    #[inline(always)]
    fn shift_sums(&self, offset: f64) -> [f64; 2] {
        if self.total_weight == 0.0 {
            return [0.0; 2];
        }
        let sum = self.sum + self.total_weight * offset;
        [sum, self.square_sum + offset * (self.sum + sum)]
    }

    #[inline(always)]
    pub fn push(&mut self, score: f64, weight: f64) {
        [self.sum, self.square_sum] = self.shift_sums(score - self.last_score);
        self.last_score = score;
        self.total_weight += weight;
    }

    /// Returns the sums of the loss and of its square, with `score` as x and the pushed scores as
    /// y. Every pushed score must be below `score` + 1.
    #[inline(always)]
    pub fn sum_losses(&self, score: f64) -> [f64; 2] {
        self.shift_sums(1.0 - (self.last_score - score))
    }
}

/// Returns the index of a sweep's `step` among `len` sorted scores, and the sign of its score.
/// A reversed sweep negates the scores, which swaps the roles of x and y.
#[inline(always)]
pub(super) fn locate_step(len: usize, step: usize, is_reversed: bool) -> (usize, f64) {
    if is_reversed {
        (len - 1 - step, -1.0)
    } else {
        (step, 1.0)
    }
}

/// Returns a function to call with each step in `0..items.len()` in ascending order. It returns an
/// index into `items`, and that row's sums of the loss and of its square over `other`. `items` is
/// y if `is_reversed`, and otherwise x. `to_score` decodes an item's first word.
#[inline(always)]
pub fn sweep_losses<const W: usize, const WEIGHTED: bool>(
    items: &[[u64; W]],
    other: Segment<W, WEIGHTED>,
    is_reversed: bool,
    to_score: impl Fn(u64) -> f64 + Copy,
) -> impl FnMut(usize) -> (usize, [f64; 2]) {
    let get_score = move |items: &[[u64; W]], step: usize| {
        let (index, sign) = locate_step(items.len(), step, is_reversed);
        (index, sign * to_score(items[index][0]))
    };
    let (mut accumulator, mut other_step) = (HingeAccumulator::default(), 0);
    move |step| {
        let (index, score) = get_score(items, step);
        while other_step < other.items.len()
            && let (other_index, other_score) = get_score(other.items, other_step)
            && other_score - score < 1.0
        {
            accumulator.push(other_score, other.sample.get_weight(other_index));
            other_step += 1;
        }
        (index, accumulator.sum_losses(score))
    }
}

/// For each sample, summarizes each row's sums of the loss and of its square.
pub fn summarize(columns: [&[f64]; 2], token: &CancellationToken) -> Result<[Summary<2>; 2]> {
    let scores = map_pair(columns, |column| sort_floats(column, token))?;
    let items: [&[[u64; 1]]; 2] = scores.each_ref().map(|scores| bytemuck::cast_slice(scores));
    map_pair([0, 1], |group| {
        let other = Segment::from_items(items[1 - group]);
        let mut sweep = sweep_losses(items[group], other, group == 1, f64::from_bits);
        let mut builder = SummaryBuilder::new(token);
        (0..items[group].len()).try_for_each(|step| builder.push(sweep(step).1))?;
        builder.finish()
    })
}

pub fn compute_influence(
    columns: [&[f64]; 2],
    samples: &[Sample; 2],
    token: &CancellationToken,
) -> Result<Influence> {
    let sorted = SortedColumn::from_two_samples(columns.map(Column::Float), samples, token)?;
    let [(x, square_sum), (y, _)] = map_pair([0, 1], |group| {
        let (Segment { items, sample }, is_reversed) = (sorted[group].as_segment(), group == 1);
        let other = sorted[1 - group].as_segment();
        // Summed in the accumulator's order, so that the mean of a constant loss is exact.
        let m = other.items.len();
        let indices = (0..m).map(|step| locate_step(m, step, is_reversed).0);
        let other_weight: f64 = indices.map(|index| other.sample.get_weight(index)).sum();
        let mut output = RowOutput::<1>::new(items.len(), token)?;
        output.prefetch_offset *= if is_reversed { -1 } else { 1 };
        let mut sweep = sweep_losses(items, other, is_reversed, decode_float);
        let square_sum = sum_sequential(items.len(), token, |step| {
            let (index, [sum, square_sum]) = sweep(step);
            output.store(items, index, &[sum / other_weight]);
            sample.get_weight(index) * (square_sum / other_weight)
        })?;
        let projection = project_rows::<1, 1>(output.into_values(), &samples[group], token)?;
        Ok((projection, square_sum))
    })?;
    let second_order = estimate_two_sample(samples, [&x, &y], square_sum / x.tuple_weight);
    Ok(Influence::new([x, y], second_order.map(|term| vec![term])))
}
