//! Exact quantiles of a value over all pairs of rows, in about n log n.
//!
//! A cut partitions the pairs at a threshold and counts those below it, without listing them. A
//! sample of the pairs between two cuts gives two closer cuts, until the pairs between can be
//! listed (Matoušek 1991; Dillencourt, Mount and Netanyahu 1992). The samples only affect the
//! running time.
//!
//! Weights are integers, so that ranks are exact and no sum depends on the threads.

pub mod distinct_rows;
mod exact_values;
pub mod slopes;
pub mod sorted_pairs;
mod weight_tree;

use distinct_rows::DistinctRows;

use crate::error::Result;
use crate::memory::{allocate_capacity, tabulate, try_collect};
use crate::parallel::CancellationToken;
use crate::random::Stream;
use crate::require;
use crate::sort::keys::{decode_float, encode_float};
use crate::sort::sort_items;

/// A threshold between adjacent floats. Each float has two: one just below it, one just above.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Threshold(i128);

impl Threshold {
    const MIN: Self = Self::from_value(f64::NEG_INFINITY, false);
    const MAX: Self = Self::from_value(f64::INFINITY, true);

    const fn from_value(value: f64, above: bool) -> Self {
        let ulps = value.abs().to_bits() as i128;
        Self(2 * if value < 0.0 { -ulps } else { ulps } + above as i128)
    }

    fn value(self) -> f64 {
        let ulps = self.0 >> 1;
        f64::from_bits(ulps.unsigned_abs() as u64).copysign(ulps as f64)
    }

    fn is_above(self) -> bool {
        self.0 & 1 == 1
    }

    /// Returns the threshold `ulp_count` floats higher.
    fn shift_by(self, ulp_count: i128) -> Self {
        Self(self.0 + 2 * ulp_count).clamp(Self::MIN, Self::MAX)
    }
}

/// The pairs of entries below `threshold`: their count and total weight.
#[derive(Clone)]
pub struct Cut {
    threshold: Threshold,
    pairs: u64,
    weight: u128,
    /// One number per entry, from which `PairFamily` can recover those pairs.
    state: Vec<u32>,
}

/// A value and a weight for each pair of entries, where an entry is a distinct row.
pub trait PairFamily: Send + Sync {
    fn entries(&self) -> &DistinctRows;

    fn evaluate(&self, pair: [u32; 2]) -> f64;

    fn weight(&self, pair: [u32; 2]) -> u128;

    /// The maximum difference, in ulps, between `evaluate` and the number that `compute_cut` compares.
    fn rounding_ulps(&self) -> i128 {
        0
    }

    fn compute_cut(&self, threshold: Threshold, token: &CancellationToken) -> Result<Cut>;

    /// Lists the pairs between `cuts`: all, or those at the increasing cumulative weights
    /// `offsets`.
    fn collect_pairs(
        &self,
        cuts: [&Cut; 2],
        offsets: Option<&[u128]>,
        token: &CancellationToken,
    ) -> Result<Vec<[u32; 2]>>;

    /// Returns, for each entry, the weight of the entries that it pairs with below `cut`, which may
    /// include itself.
    fn sum_paired_weights(&self, cut: &Cut, token: &CancellationToken) -> Result<Vec<u64>>;

    /// The multiple of a row's weight to add to its entry's result from `sum_paired_weights`.
    fn count_self_pairs(&self, _cut: &Cut, _entry: usize) -> i64 {
        0
    }
}

/// The sorted values between two cuts, or a stratified sample of them.
pub struct ValueLayer {
    /// The weight below the lower cut, and below the upper cut.
    pub below: u128,
    pub through: u128,
    pub values: Vec<f64>,
    /// The inclusive cumulative weight at each value; `None` for a sample.
    pub cumulative: Option<Vec<u128>>,
}

impl ValueLayer {
    fn convert_rank_to_fraction(&self, rank: u128) -> f64 {
        (rank - self.below) as f64 / (self.through - self.below) as f64
    }

    fn find_by_fraction(&self, fraction: f64) -> f64 {
        self.values[((fraction * self.values.len() as f64) as usize).min(self.values.len() - 1)]
    }

    fn contains_rank(&self, rank: u128) -> bool {
        self.below < rank && rank <= self.through
    }

    fn find_by_rank(&self, rank: u128) -> f64 {
        match &self.cumulative {
            Some(cumulative) => self.values[cumulative.partition_point(|&weight| weight < rank)],
            None => self.find_by_fraction(self.convert_rank_to_fraction(rank)),
        }
    }
}

/// Entries per sampled pair. A layer is listed once it has at most this many pairs per draw.
const ENTRIES_PER_DRAW: usize = 4;
const MIN_DRAWS: usize = 1 << 14;
/// Distance of the next cuts from the sample quantile, in its standard deviations.
const MARGIN_SIGMAS: f64 = 3.0;
/// Pairs that may be listed to resolve rounding errors, however few entries there are.
const MAX_ROUNDING_PAIRS: u64 = 1 << 21;

pub struct Selection {
    family: Box<dyn PairFamily>,
    outer_cuts: [Cut; 2],
    draws: usize,
}

impl Selection {
    pub fn new(family: impl PairFamily + 'static, token: &CancellationToken) -> Result<Self> {
        let outer_cuts = [
            family.compute_cut(Threshold::MIN, token)?,
            family.compute_cut(Threshold::MAX, token)?,
        ];
        Ok(Self {
            draws: MIN_DRAWS.max(family.entries().weights.len() / ENTRIES_PER_DRAW),
            family: Box::new(family),
            outer_cuts,
        })
    }

    /// The total weight of all pairs.
    pub fn total(&self) -> u128 {
        self.outer_cuts[1].weight
    }

    /// Returns the smallest values whose cumulative weights reach `ranks`, and successively
    /// narrower layers around the first. The second layer extends at least the fraction
    /// `min_half_width` of the total weight to each side.
    pub fn select(
        &self,
        ranks: [u128; 2],
        min_half_width: f64,
        token: &CancellationToken,
    ) -> Result<([f64; 2], Vec<ValueLayer>)> {
        require!(
            ranks.iter().all(|rank| (1..=self.total()).contains(rank)),
            "ranks must be between 1 and {}, got {ranks:?}",
            self.total()
        );
        let (first, second, layers) = self.search(ranks, min_half_width, token)?;
        let second = match second {
            Some(second) => second,
            None => self.search([ranks[1]; 2], 0.0, token)?.0,
        };
        Ok(([first, second], layers))
    }

    /// Returns the value at `rank`, the value at `next` if it is in the last layer, and the layers.
    fn search(
        &self,
        [rank, next]: [u128; 2],
        mut min_half_width: f64,
        token: &CancellationToken,
    ) -> Result<(f64, Option<f64>, Vec<ValueLayer>)> {
        let (mut inner_cuts, mut layers) = ([None, None], Vec::new());
        let max_listed = (ENTRIES_PER_DRAW * self.draws) as u64;
        loop {
            let [low, high] = self.bracket(&inner_cuts);
            let is_listable = high.pairs - low.pairs <= max_listed;
            let layer = match is_listable {
                true => self.list_layer([low, high], token)?,
                false => self.sample_layer([low, high], token)?,
            };
            if is_listable || high.threshold.0 - low.threshold.0 == 1 {
                let ranks = [
                    rank,
                    if layer.contains_rank(next) {
                        next
                    } else {
                        rank
                    },
                ];
                let [first, second] = self.resolve_rounding(&layer, [low, high], ranks, token)?;
                layers.push(layer);
                return Ok((first, (ranks[1] == next).then_some(second), layers));
            }
            let (fraction, draws) = (layer.convert_rank_to_fraction(rank), self.draws as f64);
            let half_width =
                MARGIN_SIGMAS * ((fraction * (1.0 - fraction) / draws).sqrt() + 1.0 / draws);
            let half_width = half_width.max(std::mem::take(&mut min_half_width));
            for (fraction, above) in [
                (fraction - half_width, false),
                (fraction + half_width, true),
            ] {
                let [low, high] = self.bracket(&inner_cuts).map(|cut| cut.threshold.0);
                if high - low > 1 {
                    // With ties the sample may repeat an existing cut. Clamping to the adjacent
                    // threshold guarantees progress.
                    let target = Threshold::from_value(layer.find_by_fraction(fraction), above);
                    let threshold = Threshold(target.0.clamp(low + 1, high - 1));
                    let cut = self.family.compute_cut(threshold, token)?;
                    let side = usize::from(cut.weight >= rank);
                    inner_cuts[side] = Some(cut);
                }
            }
            layers.push(layer);
        }
    }

    fn bracket<'a>(&'a self, inner_cuts: &'a [Option<Cut>; 2]) -> [&'a Cut; 2] {
        [0, 1].map(|side| inner_cuts[side].as_ref().unwrap_or(&self.outer_cuts[side]))
    }

    /// Returns the values at `ranks` in the last `layer`. Rounding may have moved values across a
    /// nearby cut, so the surrounding pairs are then listed, unless there are too many.
    fn resolve_rounding(
        &self,
        layer: &ValueLayer,
        cuts: [&Cut; 2],
        ranks: [u128; 2],
        token: &CancellationToken,
    ) -> Result<[f64; 2]> {
        let (values, margin) = (
            ranks.map(|rank| layer.find_by_rank(rank)),
            4 * self.family.rounding_ulps(),
        );
        let low = Threshold::from_value(values[0], false).shift_by(-margin);
        let high = Threshold::from_value(values[1], true).shift_by(margin);
        let max_listed = MAX_ROUNDING_PAIRS.max((2 * ENTRIES_PER_DRAW * self.draws) as u64);
        let too_many = |[low, high]: [&Cut; 2]| high.pairs - low.pairs > max_listed;
        let inside = cuts[0].threshold <= low && high <= cuts[1].threshold;
        if margin == 0 || values == [0.0; 2] || inside || too_many(cuts) {
            return Ok(values);
        }
        let cuts = [
            &self.family.compute_cut(low, token)?,
            &self.family.compute_cut(high, token)?,
        ];
        if too_many(cuts) {
            return Ok(values);
        }
        let neighbourhood = self.list_layer(cuts, token)?;
        let contains_both = ranks.iter().all(|&rank| neighbourhood.contains_rank(rank));
        Ok(match contains_both {
            true => ranks.map(|rank| neighbourhood.find_by_rank(rank)),
            false => values,
        })
    }

    fn list_layer(&self, cuts: [&Cut; 2], token: &CancellationToken) -> Result<ValueLayer> {
        let pairs = self.family.collect_pairs(cuts, None, token)?;
        let item = |index: usize| {
            [
                encode_float(self.family.evaluate(pairs[index])),
                index as u64,
            ]
        };
        let items = tabulate(pairs.len(), token, item)?;
        let items = sort_items(items.len(), |index| items[index], token)?;
        let mut cumulative = tabulate(items.len(), token, |index| {
            self.family.weight(pairs[items[index][1] as usize])
        })?;
        let mut through = cuts[0].weight;
        for weight in &mut cumulative {
            through += *weight;
            *weight = through;
        }
        Ok(ValueLayer {
            below: cuts[0].weight,
            through,
            values: try_collect(items.iter().map(|item| decode_float(item[0])))?,
            cumulative: Some(cumulative),
        })
    }

    /// Samples one pair from each of `draws` strata of equal weight between `cuts`.
    fn sample_layer(&self, cuts: [&Cut; 2], token: &CancellationToken) -> Result<ValueLayer> {
        let (weight, stream) = (cuts[1].weight - cuts[0].weight, Stream::new(cuts[0].pairs));
        let offsets = tabulate(self.draws, token, |draw| {
            let fraction = (draw as f64 + stream.draw_uniform(draw as u64)) / self.draws as f64;
            ((fraction * weight as f64) as u128).min(weight - 1)
        })?;
        let pairs = self.family.collect_pairs(cuts, Some(&offsets), token)?;
        let item = |index: usize| [encode_float(self.family.evaluate(pairs[index]))];
        let items = tabulate(pairs.len(), token, item)?;
        let items = sort_items(items.len(), |index| items[index], token)?;
        Ok(ValueLayer {
            below: cuts[0].weight,
            through: cuts[1].weight,
            values: try_collect(items.iter().map(|item| decode_float(item[0])))?,
            cumulative: None,
        })
    }

    /// Returns the weighted fraction of pairs below `value` (or equal, if `inclusive`), each row's
    /// influence on that fraction, and whether one row is in every pair.
    pub fn compute_influence(
        &self,
        value: f64,
        inclusive: bool,
        token: &CancellationToken,
    ) -> Result<(f64, Vec<f64>, bool)> {
        let (family, top_cut) = (&self.family, &self.outer_cuts[1]);
        let margin = if value == 0.0 {
            0
        } else {
            family.rounding_ulps()
        };
        let threshold = Threshold::from_value(value, inclusive).shift_by(if inclusive {
            margin
        } else {
            -margin
        });
        let cut = family.compute_cut(threshold, token)?;
        let (below, paired_weights) = (
            family.sum_paired_weights(&cut, token)?,
            family.sum_paired_weights(top_cut, token)?,
        );
        let (entries, total) = (family.entries(), top_cut.weight as f64);
        let fraction = cut.weight as f64 / total;
        // Rows are in arbitrary order, so store each entry's two terms together: one cache miss.
        let by_entry = tabulate(below.len(), token, |entry| {
            let self_counts = [&cut, top_cut].map(|cut| family.count_self_pairs(cut, entry) as f64);
            let paired = below[entry] as f64 - fraction * paired_weights[entry] as f64;
            [
                paired / total,
                (self_counts[0] - fraction * self_counts[1]) / total,
            ]
        })?;
        let influence = tabulate(entries.entry_by_row.len(), token, |row| {
            let [paired, self_term] = by_entry[entries.entry_by_row[row] as usize];
            let row_weight = entries.copy_weight(row) as f64;
            row_weight * (paired + self_term * row_weight)
        })?;
        let covers_all_pairs =
            |weight: u64, paired: u64| u128::from(weight) * u128::from(paired) >= top_cut.weight;
        let is_in_all_pairs = |row: usize| {
            let (entry, row_weight) =
                (entries.entry_by_row[row] as usize, entries.copy_weight(row));
            let self_term = family.count_self_pairs(top_cut, entry) * row_weight as i64;
            covers_all_pairs(
                row_weight,
                paired_weights[entry].wrapping_add_signed(self_term),
            )
        };
        let has_candidate = (entries.weights.iter().zip(&paired_weights))
            .any(|(&row_weight, &p)| covers_all_pairs(row_weight, p));
        let has_row_in_all_pairs =
            has_candidate && (0..entries.entry_by_row.len()).any(is_in_all_pairs);
        Ok((fraction, influence, has_row_in_all_pairs))
    }
}

/// Collects all pairs, or those at the cumulative weights `offsets`, from consecutive runs.
struct PairCollector<'a> {
    offsets: Option<&'a [u128]>,
    visited_weight: u128,
    pairs: Vec<[u32; 2]>,
}

impl<'a> PairCollector<'a> {
    fn new(cuts: [&Cut; 2], offsets: Option<&'a [u128]>) -> Result<Self> {
        let pair_count = (cuts[1].pairs - cuts[0].pairs) as usize;
        Ok(Self {
            offsets,
            visited_weight: 0,
            pairs: allocate_capacity(offsets.map_or(pair_count, <[u128]>::len))?,
        })
    }

    /// Visits a run of `len` pairs. `weight(k)` is the weight of the first `k`; `pair(k)` is pair
    /// `k`.
    #[inline(always)]
    fn visit(
        &mut self,
        len: usize,
        weight: impl Fn(usize) -> u128,
        pair: impl Fn(usize) -> [u32; 2],
    ) {
        let Some(offsets) = self.offsets else {
            return self.pairs.extend((0..len).map(pair));
        };
        let run_weight = weight(len);
        while let Some(&offset) = offsets.get(self.pairs.len()) {
            let offset = offset - self.visited_weight;
            if offset >= run_weight {
                break;
            }
            self.pairs.push(pair(match run_weight == len as u128 {
                true => offset as usize,
                false => find_partition_point(0, len, |index| weight(index + 1) <= offset),
            }));
        }
        self.visited_weight += run_weight;
    }
}

/// Returns the first index in `low..high` at which the monotone `predicate` is false, or `high`.
#[inline(always)]
fn find_partition_point(
    mut low: usize,
    mut high: usize,
    predicate: impl Fn(usize) -> bool,
) -> usize {
    while low < high {
        let middle = low.midpoint(high);
        (low, high) = if predicate(middle) {
            (middle + 1, high)
        } else {
            (low, middle)
        };
    }
    low
}
