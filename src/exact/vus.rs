//! The volume under the ROC surface, with ties broken at random.
//!
//! Ties are broken by giving each row an independent uniform u in [0, 1]. Given a row's key and u,
//! the probability that the earlier groups increase up to it is a polynomial Σ fₐ uᵃ / a!, where a
//! counts the rows that tie with it. The probability that the later groups increase from it is
//! Σ gᵦ (1 − u)ᵇ / b!. By Euler's beta integral, their product has the mean Σ fₐ gᵦ / (a + b + 1)!.

use std::borrow::Cow;

use rayon::prelude::*;

use super::column::{Segment, SortedColumn, iter_runs};
use super::influence::{Influence, RowOutput, project_rows};
use super::merge::visit_equal_ranges;
use super::reduce::{CompensatedSum, compute_prefix_sums, compute_suffix_sums, split_range};
use super::sample::Sample;
use super::summary::Summary;
use crate::error::Result;
use crate::memory::{allocate_capacity, allocate_filled};
use crate::parallel::{CancellationToken, poll_cancellation};
use crate::require;
use crate::sort::keys::Column;

/// One group's distinct keys in ascending order, and the total weight of each.
struct KeyHistogram<'a, const W: usize> {
    /// One item per key.
    keys: Cow<'a, [[u64; W]]>,
    /// Empty if every key has weight 1.
    weights: Cow<'a, [f64]>,
    total_weight: f64,
}

impl<'a, const W: usize> KeyHistogram<'a, W> {
    /// Borrows the segment if it has no ties.
    fn new<const WEIGHTED: bool>(
        Segment { items, sample }: Segment<'a, W, WEIGHTED>,
        token: &CancellationToken,
    ) -> Result<Self> {
        let (n, mut total_weight) = (items.len(), sample.total_weight);
        require!(n > 0, "a group is empty");
        let (mut keys, mut weights) = (items.into(), sample.weights.unwrap_or(&[]).into());
        if !items.is_sorted_by(|a, b| a[0] < b[0]) {
            let (mut run_keys, mut run_weights) = (allocate_capacity(n)?, allocate_capacity(n)?);
            total_weight = CompensatedSum::default();
            for run in iter_runs(items, 0..n, 0) {
                poll_cancellation(run_keys.len(), token)?;
                run_keys.push(items[run.start]);
                let weight = sample.sum_weights(run).to_f64();
                run_weights.push(weight);
                total_weight.add(weight);
            }
            (keys, weights) = (run_keys.into(), run_weights.into());
        }
        Ok(Self {
            keys,
            weights,
            total_weight: total_weight.to_f64(),
        })
    }

    #[inline(always)]
    fn get_weight(&self, index: usize) -> f64 {
        *self.weights.get(index).unwrap_or(&1.0)
    }
}

fn build_histograms<'a, const W: usize, const WEIGHTED: bool>(
    groups: &'a [SortedColumn<W, WEIGHTED>],
    token: &CancellationToken,
) -> Result<Vec<KeyHistogram<'a, W>>> {
    let segments = groups.par_iter().map(SortedColumn::as_segment);
    segments.map(|x| KeyHistogram::new(x, token)).collect()
}

/// One group's state in a sweep through the groups. The first group's vectors are empty.
struct ChainLevel<'a, const W: usize> {
    histogram: &'a KeyHistogram<'a, W>,
    /// For each key, the probability that the preceding groups are in order without a tie with it.
    untied_probabilities: Vec<f64>,
    /// For each key, its index in the preceding group. Empty if the two groups have no common key.
    tied_indices: Vec<Option<u32>>,
}

impl<const W: usize> ChainLevel<'_, W> {
    #[inline(always)]
    fn get_untied_probability(&self, index: usize) -> f64 {
        *self.untied_probabilities.get(index).unwrap_or(&1.0)
    }
}

/// Sums `term(a, fₐ)` over the coefficients of the key at `index` of the last of the `levels`.
#[inline(always)]
fn sum_terms<const W: usize>(
    levels: &[ChainLevel<W>],
    mut index: usize,
    term: impl Fn(usize, f64) -> f64,
) -> f64 {
    let (mut level, mut tie_probability) = (levels.len() - 1, 1.0);
    let mut sum = term(0, levels[level].get_untied_probability(index));
    while let Some(&Some(tied_index)) = levels[level].tied_indices.get(index) {
        (level, index) = (level - 1, tied_index as usize);
        let histogram = levels[level].histogram;
        tie_probability *= histogram.get_weight(index) / histogram.total_weight;
        let coefficient = tie_probability * levels[level].get_untied_probability(index);
        sum += term(levels.len() - 1 - level, coefficient);
    }
    sum
}

/// Merges each of the `histograms` with the preceding one. The chains of keys increase if
/// `ASCENDING`, and otherwise decrease.
fn sweep_groups<'a, const ASCENDING: bool, const W: usize>(
    histograms: impl Iterator<Item = &'a KeyHistogram<'a, W>>,
    inverse_factorials: &[f64],
    token: &CancellationToken,
) -> Result<Vec<ChainLevel<'a, W>>> {
    let integrate = |tie_count: usize, coefficient| coefficient * inverse_factorials[tie_count + 1];
    let mut levels: Vec<ChainLevel<W>> = Vec::new();
    for histogram in histograms {
        let (mut untied_probabilities, mut tied_indices) = (Vec::new(), Vec::new());
        if let Some(preceding) = levels.last().map(|level| level.histogram) {
            let (keys, preceding_count) = (&histogram.keys[..], preceding.keys.len());
            let term = |index| preceding.get_weight(index) * sum_terms(&levels, index, integrate);
            // For a first group of unit weights, each cumulative sum is a count of keys.
            let cumulative_sums = match levels.len() == 1 && preceding.weights.is_empty() {
                true => Vec::new(),
                false if ASCENDING => compute_prefix_sums(preceding_count, token, term)?,
                false => compute_suffix_sums(preceding_count, token, term)?,
            };
            untied_probabilities = allocate_filled(0.0, keys.len())?;
            let probabilities = untied_probabilities.as_mut_slice();
            let total_weight = preceding.total_weight;
            for range in split_range(keys.len()) {
                token.check()?;
                visit_equal_ranges(
                    keys,
                    range,
                    &preceding.keys,
                    #[inline(always)]
                    |index, [start, end]| {
                        let (bound, count) = match ASCENDING {
                            true => (start, start),
                            false => (end, preceding_count - end),
                        };
                        let sum = *cumulative_sums.get(bound).unwrap_or(&(count as i64 as f64));
                        probabilities[index] = (sum / total_weight).min(1.0);
                        if start < end {
                            if tied_indices.is_empty() {
                                tied_indices = allocate_filled(None, keys.len())?;
                            }
                            tied_indices[index] = Some(start as u32);
                        }
                        Ok(())
                    },
                )?;
            }
        }
        levels.push(ChainLevel {
            histogram,
            untied_probabilities,
            tied_indices,
        });
    }
    Ok(levels)
}

/// Sweeps the `histograms` in both directions. Returns a function from a group and the index of a
/// key in its histogram to the kernel's mean over the tuples that contain that key.
fn compute_conditional_means<'a, const W: usize>(
    histograms: &'a [KeyHistogram<'a, W>],
    token: &CancellationToken,
) -> Result<impl Fn(usize, usize) -> f64 + Sync + use<'a, W>> {
    require!(!histograms.is_empty(), "there are no groups");
    let mut inverse_factorials = vec![1.0];
    for count in 1..=histograms.len() {
        inverse_factorials.push(inverse_factorials[count - 1] / count as f64);
    }
    let (ascending, descending) = rayon::join(
        || sweep_groups::<true, W>(histograms.iter(), &inverse_factorials, token),
        || sweep_groups::<false, W>(histograms.iter().rev(), &inverse_factorials, token),
    );
    let (ascending, descending) = (ascending?, descending?);
    Ok(
        #[inline(always)]
        move |group: usize, index: usize| {
            let lower_levels = &ascending[..=group];
            let upper_levels = &descending[..descending.len() - group];
            let (lower, upper) = (&lower_levels[group], &upper_levels[upper_levels.len() - 1]);
            if lower.tied_indices.is_empty() && upper.tied_indices.is_empty() {
                return lower.get_untied_probability(index) * upper.get_untied_probability(index);
            }
            sum_terms(lower_levels, index, |a, f| {
                let term = |b: usize, g: f64| g * inverse_factorials[a + b + 1];
                f * sum_terms(upper_levels, index, term)
            })
        },
    )
}

/// For each of the `groups`, summarizes its rows' conditional means of the kernel.
pub fn summarize(groups: &[Column], token: &CancellationToken) -> Result<Vec<Summary<1>>> {
    let sorted = groups.iter().map(|&x| SortedColumn::from_keys(x, token));
    let sorted: Vec<_> = sorted.collect::<Result<_>>()?;
    let histograms = build_histograms(&sorted, token)?;
    let get_mean = compute_conditional_means(&histograms, token)?;
    let summaries = histograms.iter().enumerate().map(|(group, histogram)| {
        let ranges = split_range(histogram.keys.len());
        Summary::from_ranges(ranges, token, &|range, builder| {
            for index in range {
                let mean = get_mean(group, index);
                builder.push([mean])?;
                if let Some(&count) = histogram.weights.get(index) {
                    (1..count as u32).try_for_each(|_| builder.push([mean]))?;
                }
            }
            Ok(())
        })
    });
    summaries.collect()
}

pub fn compute_influence(
    groups: &[Column],
    samples: &[Sample],
    token: &CancellationToken,
) -> Result<Influence> {
    let inputs = groups.par_iter().zip(samples);
    let sorted = inputs.map(|(&group, sample)| SortedColumn::from_rows(group, sample, token));
    let sorted: Vec<_> = sorted.collect::<Result<_>>()?;
    let histograms = build_histograms(&sorted, token)?;
    let get_mean = compute_conditional_means(&histograms, token)?;
    let project_group = |group: usize| {
        let (items, keys) = (&sorted[group].items, &histograms[group].keys[..]);
        let output = RowOutput::<1>::new(items.len(), token)?;
        let ranges = split_range(items.len()).into_par_iter();
        ranges.try_for_each(|range| {
            let mut key_index = keys.partition_point(|key| key[0] < items[range.start][0]);
            let mut mean = get_mean(group, key_index);
            for index in range {
                if items[index][0] != keys[key_index][0] {
                    key_index += 1;
                    mean = get_mean(group, key_index);
                }
                output.store(items, index, &[mean]);
            }
            token.check()
        })?;
        project_rows::<1, 1>(output.into_values(), &samples[group], token)
    };
    let projections: Result<Vec<_>> = (0..groups.len()).map(project_group).collect();
    Ok(Influence::new(projections?, None))
}
