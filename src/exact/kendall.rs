//! Kendall's tau, from points sorted by x and then by y (see `dominance`).

use std::ops::Range;

use super::column::{Segment, SortedColumn, iter_runs, reset_buffer, split_between_keys};
use super::dominance::{
    DominanceSums, InversionCounter, get_tied_ranks, rank_and_sort, sort_points,
};
use super::influence::{Influence, RowOutput, project_rows};
use super::rank_tree::FloatTree;
use super::reduce::{CompensatedSum, sum_parallel, sum_tasks, update_parallel};
use super::sample::Sample;
use super::second_order::estimate_one_sample;
use super::summary::Summary;
use crate::error::Result;
use crate::memory::allocate_filled;
use crate::parallel::{CancellationToken, poll_cancellation};
use crate::sort::keys::{Column, require_equal_lengths};

/// The reusable buffers of the sweep. Unit weights need only the inversions of y.
#[derive(Default)]
pub struct KendallSweep {
    ranks: Vec<u32>,
    taken_counts: Vec<u32>,
    inversions: InversionCounter,
    dominance: DominanceSums<FloatTree>,
}

impl KendallSweep {
    /// Compares each of the `points` with those that differ from it in x. Call it before `run`.
    pub fn prepare<const W: usize, const WEIGHTED: bool>(
        &mut self,
        points: Segment<W, WEIGHTED>,
        y_has_ties: bool,
        token: &CancellationToken,
    ) -> Result<()> {
        if WEIGHTED {
            return (self.dominance).compute(points, |a, b| a[0] == b[0], |_| 1.0, token);
        }
        let ranks = reset_buffer(&mut self.ranks, 0, points.items.len())?;
        if y_has_ties {
            // Ties are broken by index, so that no tied pair is an inversion.
            let taken_counts = reset_buffer(&mut self.taken_counts, 0, ranks.len())?;
            for (index, (rank, point)) in ranks.iter_mut().zip(points.items).enumerate() {
                poll_cancellation(index, token)?;
                let tied_ranks = get_tied_ranks(point);
                *rank = tied_ranks.first as u32 + tied_ranks.take_offset(taken_counts);
            }
        } else {
            update_parallel(ranks, token, move |index, rank| {
                *rank = get_tied_ranks(&points.items[index]).first as u32;
            })?;
        }
        self.inversions.count_inversions(ranks, token).map(drop)
    }

    /// Returns the sums that `run` emits for `points[index]`. The other rows that tie with it in x
    /// alone have the weight `tied_x`, and those that tie in both columns `tied_both`.
    #[inline(always)]
    fn compute_row_sums<const W: usize, const WEIGHTED: bool>(
        &self,
        points: Segment<W, WEIGHTED>,
        index: usize,
        [tied_x, tied_both]: [f64; 2],
    ) -> [f64; 5] {
        let (concordant, discordant, tied_y);
        if WEIGHTED {
            let DominanceSums { earlier, later } = &self.dominance;
            let (earlier, later) = (earlier.sums[index], later.sums[index]);
            concordant = earlier[0] + later[2];
            discordant = earlier[2] + later[0];
            tied_y = earlier[1] + later[1];
        } else {
            let same_y = f64::from(get_tied_ranks(&points.items[index]).count as u32);
            discordant = f64::from(self.inversions.counts[index]);
            concordant = points.sample.effective_size - same_y - tied_x - discordant;
            tied_y = same_y - 1.0 - tied_both;
        }
        let (score, untied) = (concordant - discordant, concordant + discordant);
        // Summing the total from the same terms makes a perfect correlation exactly 1.
        let total = untied + tied_y + tied_x + tied_both;
        [score, untied + tied_y, untied + tied_x, untied, total]
    }

    /// Calls `emit` with each index in `range`, which must not split a tie in x, and five weights
    /// of the other rows: concordant minus discordant; different in x, in y, in both; and all.
    #[inline(always)]
    pub fn run<const W: usize, const WEIGHTED: bool>(
        &self,
        points: Segment<W, WEIGHTED>,
        range: Range<usize>,
        mut emit: impl FnMut(usize, [f64; 5]) -> Result<()>,
    ) -> Result<()> {
        let sample = points.sample;
        let get_copy_weight = |index| sample.get_copy_weight(sample.get_weight(index));
        for same_x in iter_runs(points.items, range, 0) {
            if same_x.len() == 1 {
                let index = same_x.start;
                let tied_weights = [0.0, sample.get_weight(index) - get_copy_weight(index)];
                emit(index, self.compute_row_sums(points, index, tied_weights))?;
                continue;
            }
            let same_x_weight = sample.sum_weights(same_x.clone());
            for same_both in iter_runs(points.items, same_x, 1) {
                let same_both_weight = sample.sum_weights(same_both.clone());
                let tied_x = same_x_weight.subtract(same_both_weight);
                let compute_sums = |index| {
                    let copy_weight = CompensatedSum::new(get_copy_weight(index));
                    let tied_both = same_both_weight.subtract(copy_weight);
                    self.compute_row_sums(points, index, [tied_x, tied_both])
                };
                // With unit weights, the rows of a run have equal sums.
                let common_sums = (!WEIGHTED).then(|| compute_sums(same_both.start));
                for index in same_both {
                    emit(index, common_sums.unwrap_or_else(|| compute_sums(index)))?;
                }
            }
        }
        Ok(())
    }
}

/// Summarizes the first four sums of `KendallSweep::run`.
pub fn summarize(x: Column, y: Column, token: &CancellationToken) -> Result<Summary<4>> {
    let (points, y_has_ties) = rank_and_sort(y.sort_key_pairs(x, token)?, token)?;
    let (points, mut sweep) = (Segment::from_items(&points), KendallSweep::default());
    sweep.prepare(points, y_has_ties, token)?;
    let ranges = split_between_keys(points.items);
    Summary::from_ranges(ranges, token, &|range, builder| {
        sweep.run(
            points,
            range,
            #[inline(always)]
            |_, [sums @ .., _]| builder.push(sums),
        )
    })
}

/// The outputs are tau-a and, if `with_ties`, the fractions of pairs that differ in x and in y.
pub fn compute_influence(
    [x, y]: [Column; 2],
    with_ties: bool,
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Influence> {
    require_equal_lengths(x.rows(), sample.row_count)?;
    sample.require_order(2)?;
    let (points, y_has_ties) = sort_points(x, y, |row| row as u64, token)?;
    let count_x_ties = |index: usize| f64::from(points[index][0] == points[index + 1][0]);
    let (n, size) = (sample.row_count, sample.effective_size);
    let has_ties = with_ties && (y_has_ties || sum_parallel(n - 1, token, count_x_ties)? > 0.0);
    let sorted = SortedColumn::new(points, sample, token)?;
    let (weighted, unweighted) = (sorted.as_segment(), Segment::from_items(&sorted.items));
    let (row_means, untied_weight) = match (has_ties, sample.weights) {
        (true, Some(_)) => compute_row_means::<3, true>(weighted, y_has_ties, token)?,
        (false, Some(_)) => compute_row_means::<1, true>(weighted, y_has_ties, token)?,
        (true, None) => compute_row_means::<3, false>(unweighted, y_has_ties, token)?,
        (false, None) => compute_row_means::<1, false>(unweighted, y_has_ties, token)?,
    };
    drop(sorted);
    if has_ties {
        return project_means::<3>(row_means, untied_weight, sample, token);
    } else if !with_ties {
        return project_means::<1>(row_means, untied_weight, sample, token);
    }
    // A row ties only with its own copies, so both fractions follow without the sorted order.
    let mut values = allocate_filled(0.0, 3 * n)?;
    if sample.has_sampling_weights || size == n as f64 {
        let tau = project_means::<1>(row_means, untied_weight, sample, token)?;
        values[..n].copy_from_slice(&tau.row_influence[0]);
        return Ok(Influence {
            means: vec![tau.means[0], 1.0, 1.0],
            row_influence: vec![values],
            second_order: (tau.second_order).map(|term| [term, vec![0.0; 8]].concat()),
        });
    }
    values[..n].copy_from_slice(&row_means);
    update_parallel(&mut values[n..2 * n], token, |row, fraction| {
        *fraction = (size - sample.get_weight(row)) / (size - 1.0);
    })?;
    values.copy_within(n..2 * n, 2 * n);
    project_means::<3>(values, untied_weight, sample, token)
}

/// Returns the K × rows conditional means of the first K outputs, and the weight of the ordered
/// pairs that differ in both columns.
fn compute_row_means<const K: usize, const WEIGHTED: bool>(
    points: Segment<3, WEIGHTED>,
    y_has_ties: bool,
    token: &CancellationToken,
) -> Result<(Vec<f64>, f64)> {
    let mut sweep = KendallSweep::default();
    sweep.prepare(points, y_has_ties, token)?;
    sweep.dominance.release_trees();
    let output = RowOutput::<K>::new(points.items.len(), token)?;
    let untied_weight = sum_tasks(split_between_keys(points.items), |range| {
        let mut untied_weight = CompensatedSum::default();
        sweep.run(
            points,
            range,
            #[inline(always)]
            |index, [sums @ .., untied, total]| {
                output.store(points.items, index, &sums.map(|sum| sum / total));
                untied_weight.add(points.sample.get_weight(index) * untied);
                poll_cancellation(index, token)
            },
        )?;
        Ok(untied_weight)
    })?;
    Ok((output.into_values(), untied_weight.to_f64()))
}

/// Converts the results of `compute_row_means` to the influence.
fn project_means<const K: usize>(
    row_means: Vec<f64>,
    untied_weight: f64,
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Influence> {
    let projection = project_rows::<2, K>(row_means, sample, token)?;
    let get_product_mean = |a: usize, b: usize| match (a.min(b), a.max(b)) {
        (0, 0) | (1, 2) => untied_weight / projection.tuple_weight,
        (output, _) => projection.means[output],
    };
    let second_order = estimate_one_sample(sample, &projection, get_product_mean);
    Ok(Influence::new([projection], second_order))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;

    #[test]
    fn reused_sweep_matches_brute_force_on_each_segment() {
        let (token, stream) = (&CancellationToken::default(), Stream::new(1));
        let values: Vec<_> = (0..800)
            .map(|row| stream.draw_index(row, 30) as i64)
            .collect();
        let ((x, y), mut sweep) = (values.split_at(400), KendallSweep::default());
        for rows in [0..200, 200..202, 202..270, 270..400] {
            let (x, y) = (&x[rows.clone()], &y[rows]);
            let (points, y_has_ties) = sort_points(
                Column::Signed(x),
                Column::Signed(y),
                |row| row as u64,
                token,
            )
            .unwrap();
            let segment = Segment::from_items(&points);
            sweep.prepare(segment, y_has_ties, token).unwrap();
            let check_row = |index: usize, sums: [f64; 5]| {
                let row = points[index][2] as usize;
                let get_sign = |j: usize| ((x[j] - x[row]) * (y[j] - y[row])).signum();
                let signs = (0..x.len()).map(get_sign);
                assert_eq!(sums[0], signs.clone().sum::<i64>() as f64);
                assert_eq!(sums[3], signs.map(i64::abs).sum::<i64>() as f64);
                Ok(())
            };
            sweep.run(segment, 0..points.len(), check_row).unwrap();
        }
    }
}
