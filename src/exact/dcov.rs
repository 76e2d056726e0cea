//! Unbiased distance covariance of two single columns.
//!
//! Let A and B hold the minima of x and of y (see `folding`), and let U-centring turn Aᵢⱼ into
//! Aᵢⱼ − αᵢ − αⱼ and Bᵢⱼ into Bᵢⱼ − βᵢ − βⱼ. Row i of their product then sums to
//! Σⱼ AᵢⱼBᵢⱼ − (Aβ)ᵢ − (Bα)ᵢ − n·αᵢβᵢ + α·β. With distances for minima it is four times that.
//! With counts, a sum over j includes the other copies of row i.

use super::column::{SortedColumn, get_row_index};
use super::folding::{FoldedColumn, get_radius};
use super::influence::{Influence, RowOutput, project_rows};
use super::minimum_products::{ProductPoint, add_minimum_products};
use super::reduce::{CompensatedSum, map_pair, sum_parallel, update_parallel};
use super::sample::Sample;
use super::summary::Summary;
use crate::error::Result;
use crate::memory::{allocate_filled, tabulate};
use crate::parallel::{CancellationToken, poll_cancellation};
use crate::require;
use crate::simd::prefetch;
use crate::sort::keys::{Column, encode_float, require_equal_lengths};
use crate::sort::sort_items;

/// One column folded at its median. Each vector has the order of `FoldedColumn::all`.
#[derive(Default)]
struct FoldedMargin<const WEIGHTED: bool> {
    radii: Vec<f64>,
    lower_count: usize,
    counts: Option<Vec<f64>>,
    total_count: f64,
    /// α for x and β for y, and their total. Both are set by `compute_centring`.
    centring: Vec<f64>,
    centring_total: f64,
}

impl<const WEIGHTED: bool> FoldedMargin<WEIGHTED> {
    /// Folds the sorted `items`. Also returns them in the folded order.
    fn new<const W: usize>(
        items: Vec<[u64; W]>,
        sample: &Sample<WEIGHTED>,
        token: &CancellationToken,
    ) -> Result<(Self, Vec<[u64; W]>)> {
        let mut column = SortedColumn::new(items, sample, token)?;
        let median = column.find_median(token)?;
        let FoldedColumn { all, sides } = FoldedColumn::new(&mut column, median, token)?;
        let margin = Self {
            radii: tabulate(all.items.len(), token, |i| get_radius(&all.items[i]))?,
            lower_count: sides[0].items.len(),
            counts: column.weights,
            total_count: sample.effective_size,
            ..Self::default()
        };
        Ok((margin, column.items))
    }

    #[inline(always)]
    fn get_count(&self, index: usize) -> f64 {
        match &self.counts {
            Some(counts) if WEIGHTED => counts[index],
            _ => 1.0,
        }
    }

    /// Returns Σ count × `term(index)`.
    fn sum_rows(
        &self,
        token: &CancellationToken,
        term: impl Fn(usize) -> f64 + Sync,
    ) -> Result<f64> {
        let weighted_term = |index| CompensatedSum::new(self.get_count(index) * term(index));
        Ok(sum_parallel(self.radii.len(), token, weighted_term)?.to_f64())
    }

    /// Returns, for one copy of each row, the sum over the other copies on its side of
    /// `transform(smaller radius)` × `get_factor(other index)`.
    fn sum_minima(
        &self,
        transform: impl Fn(f64) -> f64 + Sync,
        get_factor: impl Fn(usize) -> f64 + Sync,
        token: &CancellationToken,
    ) -> Result<Vec<f64>> {
        let mut sums = allocate_filled(0.0, self.radii.len())?;
        let (lower, upper) = sums.split_at_mut(self.lower_count);
        map_pair([(0, lower), (self.lower_count, upper)], |(start, sums)| {
            let radii = &self.radii[start..][..sums.len()];
            let [mut inner_sum, mut outer_factor] = [CompensatedSum::default(); 2];
            for (offset, (sum, &radius)) in sums.iter_mut().zip(radii).enumerate() {
                poll_cancellation(offset, token)?;
                let count = self.get_count(start + offset);
                let term = transform(radius) * get_factor(start + offset);
                *sum = inner_sum.to_f64();
                if WEIGHTED {
                    *sum += (count - 1.0) * term;
                }
                inner_sum.add(count * term);
            }
            for (offset, (sum, &radius)) in sums.iter_mut().zip(radii).enumerate().rev() {
                poll_cancellation(offset, token)?;
                *sum += transform(radius) * outer_factor.to_f64();
                outer_factor.add(self.get_count(start + offset) * get_factor(start + offset));
            }
            Ok(())
        })?;
        Ok(sums)
    }

    fn compute_centring(&mut self, token: &CancellationToken) -> Result<()> {
        let n = self.total_count;
        let mut sums = self.sum_minima(|radius| radius, |_| 1.0, token)?;
        let total = self.sum_rows(token, |index| sums[index])? / (2.0 * (n - 1.0));
        update_parallel(&mut sums, token, move |_, sum| {
            *sum = (*sum - total) / (n - 2.0)
        })?;
        (self.centring, self.centring_total) = (sums, total);
        Ok(())
    }

    /// Returns the row sums of the squared U-centred minima.
    fn sum_centred_squares(&self, token: &CancellationToken) -> Result<Vec<f64>> {
        let (alpha, n) = (self.centring.as_slice(), self.total_count);
        let mut sums = self.sum_minima(|radius| radius * radius, |_| 1.0, token)?;
        let a_alpha = self.sum_minima(|radius| radius, |index| alpha[index], token)?;
        let norm = self.sum_rows(token, |index| alpha[index].powi(2))?;
        update_parallel(&mut sums, token, |index, sum| {
            *sum = *sum - 2.0 * a_alpha[index] - n * alpha[index].powi(2) + norm;
        })?;
        Ok(sums)
    }
}

impl FoldedMargin<false> {
    /// Returns the mean of `sum_centred_squares`, in one pass.
    fn compute_mean_square_sum(&self, token: &CancellationToken) -> Result<f64> {
        let (side_ends, n) = ([self.lower_count, self.radii.len()], self.total_count);
        let total = self.sum_rows(token, |index| {
            let farther_count = side_ends[usize::from(index >= side_ends[0])] - 1 - index;
            let (radius, alpha) = (self.radii[index], self.centring[index]);
            let minimum_sum = (n - 2.0) * alpha + self.centring_total;
            farther_count as i64 as f64 * radius * radius - alpha * minimum_sum
        })?;
        Ok(2.0 * total / n)
    }
}

/// The row sums of the products of U-centred minima. The vectors have the folded order of x.
struct CentredProducts<const WEIGHTED: bool> {
    margins: [FoldedMargin<WEIGHTED>; 2],
    /// Each row's folded index in y.
    y_indices: Vec<u32>,
    /// Each row's index in the sample. Empty if the items had none.
    row_indices: Vec<[u64; 1]>,
    /// The sums for x with y.
    cross_sums: Vec<f64>,
}

impl<const WEIGHTED: bool> CentredProducts<WEIGHTED> {
    /// The `items` are sorted by y. Each is the keys of y and x and, if `W` is 3, the row index.
    fn new<const W: usize>(
        items: Vec<[u64; W]>,
        sample: &Sample<WEIGHTED>,
        token: &CancellationToken,
    ) -> Result<Self> {
        sample.require_order(4)?;
        let (row_count, n) = (items.len(), sample.effective_size);
        let (y, by_y) = FoldedMargin::new(items, sample, token)?;
        let make_item = |index: usize| {
            let row = get_row_index(&by_y[index]);
            [by_y[index][1], (index as u64) << 32 | row as u64]
        };
        let by_x = sort_items(row_count, make_item, token)?;
        drop(by_y);
        let (x, by_x) = FoldedMargin::new(by_x, sample, token)?;
        let y_indices = tabulate(row_count, token, |index| (by_x[index][1] >> 32) as u32)?;
        let row_indices = tabulate((W - 2) * row_count, token, |index| [by_x[index][1]])?;
        drop(by_x);
        let mut margins = [x, y];
        let mut cross_sums = match WEIGHTED && sample.weights.is_some() {
            true => sum_minimum_products::<1, WEIGHTED>(&margins, &y_indices, token)?,
            false => sum_minimum_products::<0, WEIGHTED>(&margins, &y_indices, token)?,
        };
        map_pair(margins.each_mut(), |margin| margin.compute_centring(token))?;
        let [x, y] = &margins;
        let (alpha, beta) = (&x.centring, gather_values(&y.centring, &y_indices, token)?);
        let (a_beta, b_alpha) = rayon::join(
            || x.sum_minima(|radius| radius, |index| beta[index], token),
            || {
                let alpha = scatter_values(alpha, &y_indices, token)?;
                let sums = y.sum_minima(|radius| radius, |index| alpha[index], token)?;
                drop(alpha);
                gather_values(&sums, &y_indices, token)
            },
        );
        let (a_beta, b_alpha) = (a_beta?, b_alpha?);
        let inner_product = x.sum_rows(token, |index| alpha[index] * beta[index])?;
        update_parallel(&mut cross_sums, token, |index, sum| {
            let centring_terms = a_beta[index] + b_alpha[index];
            *sum = *sum - centring_terms - n * alpha[index] * beta[index] + inner_product;
        })?;
        Ok(Self {
            margins,
            y_indices,
            row_indices,
            cross_sums,
        })
    }

    /// Returns a function from a folded index in x to that row's sums of the products of U-centred
    /// distances: of x with y, of x with x, and of y with y.
    fn compute_row_sums(&self, token: &CancellationToken) -> Result<impl Fn(usize) -> [f64; 3]> {
        let [xx, yy] = map_pair(self.margins.each_ref(), |x| x.sum_centred_squares(token))?;
        let (xy, yy) = (
            &self.cross_sums,
            gather_values(&yy, &self.y_indices, token)?,
        );
        Ok(move |index: usize| [4.0 * xy[index], 4.0 * xx[index], 4.0 * yy[index]])
    }
}

/// Summarizes `CentredProducts::compute_row_sums`. Without `with_margin_scatter`, the last two sums
/// have their totals but a scatter of 0.
pub fn summarize(
    [x, y]: [&[f64]; 2],
    with_margin_scatter: bool,
    token: &CancellationToken,
) -> Result<Summary<3>> {
    let items = Column::Float(y).sort_key_pairs(Column::Float(x), token)?;
    let products = CentredProducts::new(items, &Sample::with_unit_weights(x.len()), token)?;
    if with_margin_scatter {
        return Summary::from_fn(x.len(), token, products.compute_row_sums(token)?);
    }
    let xx = products.margins[0].compute_mean_square_sum(token)?;
    let yy = products.margins[1].compute_mean_square_sum(token)?;
    let get_sums = |index: usize| [4.0 * products.cross_sums[index], 4.0 * xx, 4.0 * yy];
    Summary::from_fn(x.len(), token, get_sums)
}

/// The means are the squared distance covariances of (x, y), (x, x) and (y, y). The influence
/// is that on the first K of them.
pub fn compute_influence<const K: usize>(
    [x, y]: [&[f64]; 2],
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Influence> {
    require!(
        !sample.has_sampling_weights,
        "distance covariance takes counts, but no weights"
    );
    let (row_count, n) = (sample.row_count, sample.effective_size);
    require_equal_lengths(x.len(), row_count)?;
    require_equal_lengths(y.len(), row_count)?;
    let make_item = |row: usize| [encode_float(y[row]), encode_float(x[row]), row as u64];
    let products = CentredProducts::new(sort_items(row_count, make_item, token)?, sample, token)?;
    let get_sums = products.compute_row_sums(token)?;
    let output = RowOutput::<K>::new(row_count, token)?;
    // Leaving out a row subtracts 2(n − 2)/(n − 3) times its sum from the total.
    let scale = 2.0 * (n - 2.0) / ((n - 1.0) * (n - 3.0));
    let totals = sum_parallel(row_count, token, |index| {
        let sums = get_sums(index);
        output.store(&products.row_indices, index, &sums.map(|sum| sum * scale));
        sums.map(|sum| products.margins[0].get_count(index) * sum)
    })?;
    let projection = project_rows::<1, K>(output.into_values(), sample, token)?;
    let mut result = Influence::new([projection], None);
    result.means = totals.map(|total| total / (n * (n - 3.0))).into();
    Ok(result)
}

/// Returns Σⱼ AᵢⱼBᵢⱼ for each folded index in x. Only rows in one quadrant around the two medians
/// have a nonzero product. `EXTRA` is as in `ProductPoint`.
fn sum_minimum_products<const EXTRA: usize, const WEIGHTED: bool>(
    [x, y]: &[FoldedMargin<WEIGHTED>; 2],
    y_indices: &[u32],
    token: &CancellationToken,
) -> Result<Vec<f64>> {
    let max_side_count = y.lower_count.max(y_indices.len() - y.lower_count);
    let rank_bits = usize::BITS - max_side_count.leading_zeros();
    let mut sums = allocate_filled(0.0, y_indices.len())?;
    let (lower, upper) = sums.split_at_mut(x.lower_count);
    map_pair([(0, lower), (x.lower_count, upper)], |(start, sums)| {
        let y_indices = &y_indices[start..][..sums.len()];
        let is_lower = |index: &&u32| (**index as usize) < y.lower_count;
        let lower_count = y_indices.iter().filter(is_lower).count();
        let mut points = allocate_filled(ProductPoint::<EXTRA>::ZERO, sums.len())?;
        let mut quadrant_offsets = [0, lower_count];
        for (offset, &y_index) in y_indices.iter().enumerate() {
            poll_cancellation(offset, token)?;
            prefetch_indirect(&y.radii, y_indices, offset);
            let y_side = usize::from(y_index as usize >= y.lower_count);
            let rank = y_index as usize - y_side * y.lower_count;
            let (u, v) = (x.radii[start + offset], y.radii[y_index as usize]);
            let count = x.get_count(start + offset);
            points[quadrant_offsets[y_side]] = ProductPoint {
                u,
                v,
                sum: if EXTRA > 0 {
                    (count - 1.0) * u * v
                } else {
                    0.0
                },
                tag: (offset as u64) << 32 | rank as u64,
                weight: [count; EXTRA],
            };
            quadrant_offsets[y_side] += 1;
        }
        let max_count = lower_count.max(sums.len() - lower_count);
        let mut scratch = allocate_filled(ProductPoint::ZERO, max_count)?;
        for quadrant in <[_; 2]>::from(points.split_at_mut(lower_count)) {
            let scratch = &mut scratch[..quadrant.len()];
            add_minimum_products(quadrant, scratch, rank_bits, false, token)?;
            for (index, point) in quadrant.iter().enumerate() {
                poll_cancellation(index, token)?;
                sums[(point.tag >> 32) as usize] = point.sum;
            }
        }
        Ok(())
    })?;
    Ok(sums)
}

/// Prefetches the entry of `values` that a loop over `indices`, now at `position`, will soon read.
#[inline(always)]
fn prefetch_indirect(values: &[f64], indices: &[u32], position: usize) {
    if let Some(&index) = indices.get(position + 24) {
        prefetch(values.as_ptr().wrapping_add(index as usize));
    }
}

/// Returns `values[indices[position]]` for each `position`.
fn gather_values(values: &[f64], indices: &[u32], token: &CancellationToken) -> Result<Vec<f64>> {
    tabulate(indices.len(), token, |position| {
        prefetch_indirect(values, indices, position);
        values[indices[position] as usize]
    })
}

/// The inverse of `gather_values`. `indices` must be a permutation.
fn scatter_values(values: &[f64], indices: &[u32], token: &CancellationToken) -> Result<Vec<f64>> {
    let mut output = allocate_filled(0.0, indices.len())?;
    for (position, (&index, &value)) in indices.iter().zip(values).enumerate() {
        poll_cancellation(position, token)?;
        prefetch_indirect(&output, indices, position);
        output[index as usize] = value;
    }
    Ok(output)
}
