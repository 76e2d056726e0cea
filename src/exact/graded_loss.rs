//! Ranking losses of d, the score of the higher grade minus the score of the lower grade.

use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::column::{Segment, SortedColumn, get_row_index};
use super::hinge::{HingeAccumulator, locate_step};
use super::influence::{Influence, RowOutput, project_rows};
use super::reduce::{
    CompensatedSum, compute_prefix_sums, compute_suffix_sums, map_pair, sum_parallel,
};
use super::sample::Sample;
use super::second_order::estimate_one_sample;
use crate::error::Result;
use crate::memory::{allocate_filled, tabulate};
use crate::parallel::{CancellationToken, poll_cancellation};
use crate::require;
use crate::simd::{get_arch, math};
use crate::sort::keys::{decode_float, encode_float, require_equal_lengths};
use crate::sort::sort_items;

/// Logistic losses between two cancellation checks.
const BATCH_SIZE: usize = 1024;

/// An item is [key, grade << 32 | row index].
#[inline(always)]
fn get_grade(item: &[u64; 2]) -> usize {
    (item[1] >> 32) as usize
}

/// The kernel has two outputs for a pair of different `grades`: its loss, and 1. The loss is
/// log(1 + exp(−d)) if `is_logistic`, and otherwise max(0, 1 − d).
pub fn compute_influence(
    scores: &[f64],
    grades: &[i64],
    is_logistic: bool,
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Influence> {
    let n = sample.row_count;
    require_equal_lengths(scores.len(), n)?;
    require_equal_lengths(grades.len(), n)?;
    sample.require_order(2)?;
    let other_grade_weights = sum_other_grade_weights(grades, sample, token)?;
    let get_key = |row: usize| match is_logistic {
        true => grades[row] as u64,
        false => encode_float(scores[row]),
    };
    let make_item = |row: usize| [get_key(row), (grades[row] as u64) << 32 | row as u64];
    let column = SortedColumn::new(sort_items(n, make_item, token)?, sample, token)?;
    let segment = column.as_segment();
    let [as_lower, as_higher] = map_pair([false, true], |is_higher| match is_logistic {
        true => sum_logistic_losses(segment, scores, is_higher, token),
        false => sum_hinge_losses(segment, other_grade_weights.len(), is_higher, token),
    })?;
    let output = RowOutput::<2>::new(n, token)?;
    let square_sum = sum_parallel(n, token, |index| {
        let (lower, higher) = (as_lower[index], as_higher[index]);
        let weight = segment.sample.get_weight(index);
        let complement = sample.get_complement_weight(weight);
        let other_grade_weight = other_grade_weights[get_grade(&segment.items[index])];
        let means = [lower[0] + higher[0], other_grade_weight].map(|sum| sum / complement);
        output.store(segment.items, index, &means);
        weight * (lower[1] + higher[1])
    })?;
    let projection = project_rows::<2, 2>(output.into_values(), sample, token)?;
    let [loss, pair_fraction] = projection.means;
    let product_means = [square_sum / projection.tuple_weight, loss, pair_fraction];
    let second_order = estimate_one_sample(sample, &projection, |a, b| product_means[a + b]);
    Ok(Influence::new([projection], second_order))
}

/// Returns, for each grade, the total weight of all other grades.
fn sum_other_grade_weights(
    grades: &[i64],
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Vec<f64>> {
    let max_grade = grades.par_iter().map(|&grade| grade as usize).max();
    let max_grade = max_grade.unwrap_or(0);
    // A grade may have no rows, so `max_grade` is not bounded by the row count.
    require!(
        max_grade <= u32::MAX as usize,
        "grades must be integers from 0 to 2³² − 1"
    );
    let mut grade_weights = allocate_filled(CompensatedSum::default(), max_grade + 1)?;
    for (row, &grade) in grades.iter().enumerate() {
        poll_cancellation(row, token)?;
        grade_weights[grade as usize].add(sample.get_weight(row));
    }
    let get_weight = |grade: usize| grade_weights[grade].to_f64();
    let lower = compute_prefix_sums(max_grade + 1, token, get_weight)?;
    let higher = compute_suffix_sums(max_grade + 1, token, get_weight)?;
    let sum_others = |grade: usize| lower[grade] + higher[grade + 1];
    tabulate(max_grade + 1, token, sum_others)
}

/// Returns each item's sums of the hinge loss and of its square: over the lower grades if
/// `is_higher`, and otherwise over the higher grades. The items are sorted by score.
fn sum_hinge_losses(
    Segment { items, sample }: Segment<2>,
    grade_count: usize,
    is_higher: bool,
    token: &CancellationToken,
) -> Result<Vec<[f64; 2]>> {
    let n = items.len();
    // Nodes of the Fenwick tree count from 1. A row is compared with the grades of lower nodes.
    let read_step = |step: usize| {
        let (index, sign) = locate_step(n, step, is_higher);
        let node = locate_step(grade_count, get_grade(&items[index]), !is_higher).0 + 1;
        (index, sign * decode_float(items[index][0]), node)
    };
    let mut fenwick_tree = allocate_filled(HingeAccumulator::default(), grade_count)?;
    let (mut losses, mut other_step) = (allocate_filled([0.0; 2], n)?, 0);
    for step in 0..n {
        poll_cancellation(step, token)?;
        let (index, score, grade_node) = read_step(step);
        while other_step < n
            && let (other_index, other_score, mut node) = read_step(other_step)
            && other_score - score < 1.0
        {
            poll_cancellation(other_step, token)?;
            let weight = sample.get_weight(other_index);
            while let Some(accumulator) = fenwick_tree.get_mut(node) {
                accumulator.push(other_score, weight);
                node += 1 << node.trailing_zeros();
            }
            other_step += 1;
        }
        let (mut node, mut sums) = (grade_node - 1, [0.0; 2]);
        while node > 0 {
            let [sum, square_sum] = fenwick_tree[node].sum_losses(score);
            sums = [sums[0] + sum, sums[1] + square_sum];
            node &= node - 1;
        }
        losses[index] = sums;
    }
    Ok(losses)
}

/// As `sum_hinge_losses`, for the logistic loss and items sorted by grade. The time is
/// proportional to the number of pairs of different grades.
fn sum_logistic_losses(
    Segment { items, sample }: Segment<2>,
    scores: &[f64],
    is_higher: bool,
    token: &CancellationToken,
) -> Result<Vec<[f64; 2]>> {
    let (n, arch) = (items.len(), get_arch());
    let sign = if is_higher { 1.0 } else { -1.0 };
    let get_score = |index: usize| sign * scores[get_row_index(&items[index])];
    let scores = tabulate(n, token, get_score)?;
    let weights = tabulate(n, token, |index| sample.get_weight(index))?;
    let mut losses = allocate_filled([0.0; 2], n)?;
    let rows = losses.par_iter_mut().zip(items).zip(&scores);
    rows.try_for_each(|((sums, item), &score)| {
        let others = match is_higher {
            true => 0..items.partition_point(|other| other[0] < item[0]),
            false => items.partition_point(|other| other[0] <= item[0])..n,
        };
        let batches = scores[others.clone()].chunks(BATCH_SIZE);
        for (other_scores, weights) in batches.zip(weights[others.clone()].chunks(BATCH_SIZE)) {
            token.check()?;
            let [sum, square_sum] = arch.dispatch(LogisticBatch {
                score,
                other_scores,
                weights,
            });
            *sums = [sums[0] + sum, sums[1] + square_sum];
        }
        if is_higher {
            token.advance(others.len() as u64);
        }
        Result::Ok(())
    })?;
    Ok(losses)
}

/// Computes the weighted sums of the loss and of its square, for d = `score` − `other_scores`.
struct LogisticBatch<'a> {
    score: f64,
    other_scores: &'a [f64],
    weights: &'a [f64],
}

impl WithSimd for LogisticBatch<'_> {
    type Output = [f64; 2];

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) -> [f64; 2] {
        const LANE_COUNT: usize = 8;
        const BLOCK_SIZE: usize = 8 * LANE_COUNT;
        let (mut sums, mut square_sums) = ([0.0; LANE_COUNT], [0.0; LANE_COUNT]);
        let blocks = self.other_scores.chunks(BLOCK_SIZE);
        for (other_scores, weights) in blocks.zip(self.weights.chunks(BLOCK_SIZE)) {
            let (mut losses, mut terms) = ([0.0; BLOCK_SIZE], [0.0; BLOCK_SIZE]);
            for (loss, other_score) in losses.iter_mut().zip(other_scores) {
                *loss = math::softplus::<S>(other_score - self.score);
            }
            for ((term, loss), weight) in terms.iter_mut().zip(&losses).zip(weights) {
                *term = loss * weight;
            }
            let terms = terms.as_chunks::<LANE_COUNT>().0;
            for (losses, terms) in losses.as_chunks::<LANE_COUNT>().0.iter().zip(terms) {
                for lane in 0..LANE_COUNT {
                    sums[lane] += terms[lane];
                    square_sums[lane] += terms[lane] * losses[lane];
                }
            }
        }
        [sums.iter().sum(), square_sums.iter().sum()]
    }
}
