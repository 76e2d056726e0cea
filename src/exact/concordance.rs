//! Harrell's concordance index, and Uno's.
//!
//! A pair is comparable if one row has an event and the other outlives it: its time is later,
//! or it is censored at the same time. Both kernels have two outputs: whether the pair is
//! concordant, with 1 / 2 for a tie in risk, and whether it is comparable.
//!
//! A point (see `dominance`) is [key of time, ranks of risk, event << 32 | row index].

use rayon::prelude::*;

use super::censoring::{CensoringCurve, has_event};
use super::column::{
    PREFETCH_DISTANCE, Segment, SortedColumn, get_row_index, prefetch_row, split_between_keys_mut,
};
use super::dominance::{DominanceSums, sort_points};
use super::influence::{Influence, RowOutput, project_rows};
use super::rank_tree::{CountTree, FloatTree, RankTree};
use super::reduce::sum_parallel;
use super::sample::Sample;
use super::second_order::estimate_one_sample;
use super::summary::Summary;
use crate::error::Result;
use crate::parallel::{CancellationToken, poll_cancellation};
use crate::sort::keys::{Column, require_equal_lengths};

#[derive(Clone, Copy)]
pub struct SurvivalColumns<'a> {
    pub time: Column<'a>,
    /// Any nonzero byte marks an event.
    pub event: &'a [u8],
    pub risk: Column<'a>,
}

impl SurvivalColumns<'_> {
    /// Returns the points in the order of time. Within one time, events precede censored rows.
    pub fn sort_by_time<const WEIGHTED: bool>(
        self,
        sample: &Sample<WEIGHTED>,
        token: &CancellationToken,
    ) -> Result<SortedColumn<3, WEIGHTED>> {
        let Self { time, event, risk } = self;
        require_equal_lengths(time.rows(), event.len())?;
        require_equal_lengths(event.len(), sample.row_count)?;
        let get_payload = move |row: usize| u64::from(event[row] != 0) << 32 | row as u64;
        let (mut points, _) = sort_points(time, risk, get_payload, token)?;
        let chunks = split_between_keys_mut(&mut points).into_par_iter();
        chunks.try_for_each(|(_, chunk)| {
            let runs = chunk.chunk_by_mut(|a, b| a[0] == b[0]);
            for run in runs.filter(|run| run.len() > 1) {
                let mut event_count = 0;
                for index in 0..run.len() {
                    poll_cancellation(index, token)?;
                    let is_event = has_event(&run[index]);
                    run.swap(event_count, index);
                    event_count += usize::from(is_event);
                }
            }
            token.check()
        })?;
        SortedColumn::new(points, sample, token)
    }
}

/// Fills `sums`. A pair is multiplied by `get_factor` of its earlier row, which must be 0 if that
/// row is censored.
pub fn sweep_pairs<Tree: RankTree, const WEIGHTED: bool>(
    points: Segment<3, WEIGHTED>,
    get_factor: impl Fn(usize) -> f64 + Sync + Copy,
    sums: &mut DominanceSums<Tree>,
    token: &CancellationToken,
) -> Result<()> {
    let are_tied = |a: &[u64; 3], b: &[u64; 3]| a[0] == b[0] && has_event(a) == has_event(b);
    sums.compute(points, are_tied, get_factor, token)
}

/// Returns the sums of the row at `index`, whose factor is `factor`: as the survivor, and as the
/// event. Each is the weights of the pairs that are concordant, comparable, and tied in risk.
#[inline(always)]
pub fn get_row_sums(
    sums: &DominanceSums<impl RankTree>,
    index: usize,
    factor: f64,
) -> [[f64; 3]; 2] {
    let [lower, equal, higher] = sums.earlier.sums[index].map(Into::into);
    let as_event = to_pair_sums(sums.later.sums[index].map(Into::into)).map(|sum| factor * sum);
    [to_pair_sums([higher, equal, lower]), as_event]
}

#[inline(always)]
fn to_pair_sums([concordant, tied, discordant]: [f64; 3]) -> [f64; 3] {
    let comparable = concordant + tied + discordant;
    [concordant + tied / 2.0, comparable, tied]
}

/// Summarizes the three sums of `get_row_sums` for Harrell's index.
pub fn summarize(columns: SurvivalColumns, token: &CancellationToken) -> Result<Summary<3>> {
    let n = columns.event.len();
    let sorted = columns.sort_by_time(&Sample::<false>::with_unit_weights(n), token)?;
    let (points, mut sums) = (sorted.as_segment(), DominanceSums::<CountTree>::default());
    let get_factor = move |index: usize| f64::from(has_event(&points.items[index]));
    sweep_pairs(points, get_factor, &mut sums, token)?;
    Summary::from_fn(n, token, |index| {
        let [as_survivor, as_event] = get_row_sums(&sums, index, get_factor(index));
        std::array::from_fn(|sum| as_survivor[sum] + as_event[sum])
    })
}

pub fn compute_harrell_influence(
    columns: SurvivalColumns,
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Influence> {
    let sorted = columns.sort_by_time(sample, token)?;
    let points = sorted.as_segment();
    let get_factor = move |index: usize| f64::from(has_event(&points.items[index]));
    Ok(match sample.weights {
        Some(_) => project_pairs::<FloatTree>(points, get_factor, sample, token)?.0,
        None => project_pairs::<CountTree>(points, get_factor, sample, token)?.0,
    })
}

/// Weights each pair by 1 / G² at its event if `is_counted` is nonzero for that row, and otherwise
/// by 0 (Uno, Cai, Pencina, D'Agostino and Wei, 2011). The influence includes that of the
/// estimated censoring curve G. The second-order term treats G as known.
pub fn compute_uno_influence(
    columns: SurvivalColumns,
    is_counted: &[u8],
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Influence> {
    require_equal_lengths(is_counted.len(), sample.row_count)?;
    let sorted = columns.sort_by_time(sample, token)?;
    let points = sorted.as_segment();
    let curve = CensoringCurve::new(points, token)?;
    let factors = curve.compute_inverse_squares(is_counted, token)?;
    let (mut result, later_weights, pair_weight) =
        project_pairs::<FloatTree>(points, |index| factors[index], sample, token)?;
    let outputs = result.row_influence[0].chunks_mut(sample.row_count);
    for (output, influence) in outputs.enumerate() {
        let get_mean_term = |index: usize| {
            let sum = to_pair_sums(later_weights[index])[output];
            2.0 * factors[index] * (points.sample.get_weight(index) * sum) / pair_weight
        };
        let add_influence = |index: usize, derivative: f64| {
            prefetch_row(influence, points.items, index + PREFETCH_DISTANCE);
            let copy_weight = sample.get_copy_weight(points.sample.get_weight(index));
            influence[get_row_index(&points.items[index])] += copy_weight * derivative;
        };
        curve.differentiate_sum(get_mean_term, add_influence, token)?;
    }
    Ok(result)
}

/// The influence, `DominanceSums::later`, and the total weight of all ordered pairs.
type PairProjection<Weight> = (Influence, Vec<[Weight; 3]>, f64);

/// Runs `sweep_pairs` with per-row output. The weights of `sample` are in row order.
fn project_pairs<Tree: RankTree>(
    points: Segment<3>,
    get_factor: impl Fn(usize) -> f64 + Sync + Copy,
    sample: &Sample,
    token: &CancellationToken,
) -> Result<PairProjection<Tree::Weight>> {
    sample.require_order(2)?;
    let mut sums = DominanceSums::<Tree>::default();
    sweep_pairs(points, get_factor, &mut sums, token)?;
    sums.release_trees();
    let output = RowOutput::<2>::new(sample.row_count, token)?;
    let product_sums = sum_parallel(sample.row_count, token, |index| {
        let (weight, factor) = (points.sample.get_weight(index), get_factor(index));
        let [as_survivor, as_event] = get_row_sums(&sums, index, factor);
        let complement = sample.get_complement_weight(weight);
        let means = [0, 1].map(|a| (as_survivor[a] + as_event[a]) / complement);
        output.store(points.items, index, &means);
        let [concordant, comparable, tied] = as_event;
        let scale = 2.0 * weight * factor;
        [concordant - tied / 4.0, concordant, comparable].map(|sum| scale * sum)
    })?;
    let projection = project_rows::<2, 2>(output.into_values(), sample, token)?;
    let pair_weight = projection.tuple_weight;
    let get_product_mean = |a: usize, b: usize| product_sums[a + b] / pair_weight;
    let second_order = estimate_one_sample(sample, &projection, get_product_mean);
    let influence = Influence::new([projection], second_order);
    Ok((influence, sums.later.sums, pair_weight))
}
