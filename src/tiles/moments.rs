//! Computes each block's means, variances and row influence from the tile sums.
//!
//! With k channels a variance is a k × k matrix, whose entries are computed one at a time.

use std::ops::Range;

use crate::error::Result;
use crate::memory::{allocate_filled, push, try_collect, try_reserve};
use crate::require;
use crate::sum::sum_compensated;

/// Deviations below this fraction of the mean are treated as rounding error.
const RELATIVE_TOLERANCE: f64 = 32.0 * f64::EPSILON;

/// The fields of `icudo_rs._methods.tiles.pair_statistics.BlockMoments`, block after block.
#[derive(Default)]
pub struct BlockMoments {
    pub means: Vec<f64>,
    pub scatter: Vec<f64>,
    pub residual: Vec<f64>,
    pub square: Vec<f64>,
    /// Channel by position, unlike the other fields.
    pub influence: Vec<f64>,
}

/// A flat (channels, positions) array of sums, and each position's multiplicity.
#[derive(Clone, Copy)]
pub struct PositionSums<'a> {
    pub sums: &'a [f64],
    pub channels: usize,
    pub counts: Option<&'a [f64]>,
}

/// The sums of one block's rows of one sample.
struct BlockRows<'a> {
    counts: Option<&'a [f64]>,
    /// The first position of the block, and the positions of all blocks.
    start: usize,
    positions: usize,
    size: f64,
    means: Vec<f64>,
    /// By channel.
    deviations: Vec<Vec<f64>>,
}

impl<'a> BlockRows<'a> {
    fn new(sums_by_position: PositionSums<'a>, run: Range<usize>) -> Result<Self> {
        let counts = sums_by_position.counts.map(|counts| &counts[run.clone()]);
        let mut rows = Self {
            counts,
            start: run.start,
            positions: sums_by_position.sums.len() / sums_by_position.channels,
            size: counts.map_or(run.len() as f64, |counts| counts.iter().sum()),
            means: Vec::new(),
            deviations: Vec::new(),
        };
        for sums in sums_by_position
            .sums
            .chunks_exact(sums_by_position.sums.len() / sums_by_position.channels)
        {
            let sums = &sums[run.clone()];
            let mean = rows.sum_weighted(sums.iter().copied()) / rows.size;
            let mut deviations = try_collect(sums.iter().map(|sum| sum - mean))?;
            if deviations
                .iter()
                .all(|deviation| deviation.abs() <= RELATIVE_TOLERANCE * mean.abs())
            {
                deviations.fill(0.0);
            }
            rows.means.push(mean);
            rows.deviations.push(deviations);
        }
        Ok(rows)
    }

    fn sum_weighted(&self, terms: impl Iterator<Item = f64>) -> f64 {
        match self.counts {
            Some(counts) => sum_compensated(terms.zip(counts).map(|(term, count)| term * count)),
            None => sum_compensated(terms),
        }
    }

    fn entries(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let channels = self.means.len();
        (0..channels).flat_map(move |a| (0..channels).map(move |b| (a, b)))
    }

    fn scatter(&self, a: usize, b: usize) -> f64 {
        self.sum_weighted(
            self.deviations[a]
                .iter()
                .zip(&self.deviations[b])
                .map(|(a, b)| a * b),
        )
    }
}

/// Returns the ratio, or 0 unless `denominator` is positive.
fn divide_or_zero(numerator: f64, denominator: f64) -> f64 {
    if denominator > 0.0 {
        numerator / denominator
    } else {
        0.0
    }
}

fn count_pairs(rows: f64) -> f64 {
    rows * (rows - 1.0) / 2.0
}

impl BlockMoments {
    fn with_shape_of(sums: PositionSums) -> Result<Self> {
        Ok(Self {
            influence: allocate_filled(0.0, sums.sums.len())?,
            ..Self::default()
        })
    }

    /// Appends the term of the pairs within a block, its residual times `factor`.
    fn push_within(&mut self, rows: &BlockRows, products: &[f64], factor: f64) -> Result<()> {
        let n = rows.size;
        let mean = |channel: usize| rows.means[channel] / (n - 1.0);
        for ((a, b), product) in rows.entries().zip(products) {
            let square = product / count_pairs(n);
            let variance = square - mean(a) * mean(b);
            let explained = divide_or_zero(2.0 * rows.scatter(a, b), n * (n - 2.0));
            let residual = factor * divide_or_zero((n - 1.0) * variance - explained, n - 3.0);
            push(&mut self.residual, residual)?;
            push(&mut self.square, square)?;
        }
        Ok(())
    }

    /// Appends the term of −2 times the pairs between two samples.
    fn push_between(&mut self, x: &BlockRows, y: &BlockRows, products: &[f64]) -> Result<()> {
        let (m, n) = (x.size, y.size);
        for ((a, b), product) in x.entries().zip(products) {
            let explained = x.scatter(a, b) / n + y.scatter(a, b) / m;
            let centred = product - m * x.means[a] * (x.means[b] / n) - explained;
            push(&mut self.residual, 4.0 * centred / ((m - 1.0) * (n - 1.0)))?;
            push(&mut self.square, 4.0 * product / (m * n))?;
        }
        Ok(())
    }

    /// Records each row's influence, which is `factor` times its deviation.
    fn push_influence(&mut self, rows: &BlockRows, factor: f64) -> Result<()> {
        for (a, b) in rows.entries() {
            push(&mut self.scatter, factor * factor * rows.scatter(a, b))?;
        }
        let channels = self.influence.chunks_exact_mut(rows.positions);
        for (influence, deviations) in channels.zip(&rows.deviations) {
            for (entry, deviation) in influence[rows.start..].iter_mut().zip(deviations) {
                *entry = factor * deviation;
            }
        }
        Ok(())
    }
}

impl PositionSums<'_> {
    /// The runs of positions between `edges`.
    fn iter_blocks(self, edges: &[usize]) -> Result<impl ExactSizeIterator<Item = Range<usize>>> {
        let positions = self.sums.len().checked_div(self.channels).unwrap_or(0);
        require!(
            edges.is_sorted()
                && edges.last().is_some_and(|&end| 0 < end && end <= positions)
                && self.counts.is_none_or(|counts| counts.len() == positions),
            "edges must be sorted and end within the {positions} positions, each with a count"
        );
        Ok(edges.windows(2).map(|edge| edge[0]..edge[1]))
    }

    /// The mean over the pairs of one sample. `products` has a k × k matrix for each block.
    pub fn compute_pair_means(self, edges: &[usize], products: &[f64]) -> Result<BlockMoments> {
        self.compute_within(edges, products, |n| (n - 1.0, count_pairs(n)))
    }

    /// Like `compute_pair_means`, for products of U-centred values, whose rows sum to zero. Leaving
    /// a row out then needs only that row's sum of products.
    pub fn compute_dependence(self, edges: &[usize], products: &[f64]) -> Result<BlockMoments> {
        self.compute_within(edges, products, |n| {
            (n - 3.0, count_pairs(n) * (n - 3.0) / (n - 2.0))
        })
    }

    /// `divisors(n)` gives the divisors of the mean row sum and of the influence, for n rows.
    fn compute_within(
        self,
        edges: &[usize],
        products: &[f64],
        divisors: fn(f64) -> (f64, f64),
    ) -> Result<BlockMoments> {
        let mut moments = BlockMoments::with_shape_of(self)?;
        let matrices = products.chunks(self.channels.pow(2));
        for (run, products) in self.iter_blocks(edges)?.zip(matrices) {
            let rows = BlockRows::new(self, run)?;
            let (mean_divisor, influence_divisor) = divisors(rows.size);
            let means = rows.means.iter().map(|mean| mean / mean_divisor);
            try_reserve(&mut moments.means, self.channels)?;
            moments.means.extend(means);
            // Centring, which lowers `mean_divisor`, shrinks the variance of each factor.
            moments.push_within(&rows, products, ((rows.size - 1.0) / mean_divisor).powi(2))?;
            moments.push_influence(&rows, influence_divisor.recip())?;
        }
        Ok(moments)
    }

    /// The mean within x, plus that within y, less twice that between. `products` has those
    /// three matrices for each block.
    pub fn compute_discrepancy(
        self,
        between: Self,
        [x, y]: [&[usize]; 2],
        products: &[f64],
    ) -> Result<BlockMoments> {
        let (mut moments, entries) = (BlockMoments::with_shape_of(self)?, self.channels.pow(2));
        let blocks = self.iter_blocks(x)?.zip(between.iter_blocks(y)?);
        for ((x, y), products) in blocks.zip(products.chunks(3 * entries)) {
            let within_rows = [
                BlockRows::new(self, x.clone())?,
                BlockRows::new(self, y.clone())?,
            ];
            let between_rows = [BlockRows::new(between, x)?, BlockRows::new(between, y)?];
            let (m, n) = (within_rows[0].size, within_rows[1].size);
            try_reserve(&mut moments.means, self.channels)?;
            moments.means.extend((0..self.channels).map(|channel| {
                within_rows[0].means[channel] / (m - 1.0)
                    + within_rows[1].means[channel] / (n - 1.0)
                    - 2.0 * (between_rows[0].means[channel] / n)
            }));
            moments.push_within(&within_rows[0], products, 1.0)?;
            moments.push_within(&within_rows[1], &products[entries..], 1.0)?;
            moments.push_between(&between_rows[0], &between_rows[1], &products[2 * entries..])?;
            for ((mut inner, outer), opposite) in
                within_rows.into_iter().zip(between_rows).zip([n, m])
            {
                let ratio = (inner.size - 2.0) / opposite;
                let outer = outer.deviations.iter().flatten();
                for (deviation, outer) in inner.deviations.iter_mut().flatten().zip(outer) {
                    *deviation -= ratio * outer;
                }
                moments.push_influence(&inner, count_pairs(inner.size).recip())?;
            }
        }
        Ok(moments)
    }

    /// Returns the offset that U-centring each block subtracts from each position's values.
    pub fn compute_centring_offsets(self, edges: &[usize]) -> Result<Vec<f64>> {
        let mut offsets = Vec::new();
        for run in self.iter_blocks(edges)? {
            let rows = BlockRows::new(self, run)?;
            let (n, deviations) = (rows.size, &rows.deviations[0]);
            let common = rows.means[0] / (2.0 * (n - 1.0));
            try_reserve(&mut offsets, deviations.len())?;
            offsets.extend(
                deviations
                    .iter()
                    .map(|deviation| common + deviation / (n - 2.0)),
            );
        }
        Ok(offsets)
    }
}
