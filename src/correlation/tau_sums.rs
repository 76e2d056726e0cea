//! From each row's counts of pairs to tau-b and the terms of its variance.

use super::{MatrixEntry, build_matrix, compute_correlation, make_undefined_entry};
use crate::exact::second_order::compute_residual;

/// Integer sums of three counts per row: its score (concordant minus discordant rows), the rows
/// that differ from it in x, and those that differ from it in y.
#[derive(Default)]
pub struct TauSums {
    row_count: i64,
    totals: [i128; 3],
    /// The sums of the products of two counts. Only the lower triangle is valid.
    products: [[i128; 3]; 3],
    /// The number of ordered pairs that differ in both columns.
    untied_count: i128,
}

impl TauSums {
    pub fn new(row_count: usize) -> Self {
        Self {
            row_count: row_count as i64,
            ..Self::default()
        }
    }

    /// For columns without ties, from the sum of the rows' discordant counts and of their squares.
    pub fn from_untied(row_count: usize, discordant_sum: u64, square_sum: u128) -> Self {
        let (other_count, discordant_sum) = (row_count as i128 - 1, i128::from(discordant_sum));
        let pair_count = row_count as i128 * other_count;
        let totals = [pair_count - 2 * discordant_sum, pair_count, pair_count];
        let score_squares =
            other_count * (pair_count - 4 * discordant_sum) + 4 * square_sum as i128;
        let products = totals.map(|total| other_count * total);
        Self {
            row_count: row_count as i64,
            totals,
            products: [[score_squares, 0, 0], products, products],
            untied_count: pair_count,
        }
    }

    /// Adds `count` equal rows, each with this `score`. `margins` are the numbers of rows with
    /// their x and with their y.
    #[inline(always)]
    pub fn add_cell(&mut self, count: u32, margins: [u32; 2], score: i64) {
        let (n, count) = (self.row_count, i64::from(count));
        let (untied_x, untied_y) = (n - i64::from(margins[0]), n - i64::from(margins[1]));
        // Each factor of `count` counts rows outside the cell, so each product is at most n² / 4.
        self.untied_count += i128::from(count * (untied_x + untied_y + count - n));
        let (score_sum, x_sum, y_sum) = (count * score, count * untied_x, count * untied_y);
        self.totals[0] += i128::from(score_sum);
        self.totals[1] += i128::from(x_sum);
        self.totals[2] += i128::from(y_sum);
        let multiply = |a: i64, b: i64| i128::from(a) * i128::from(b);
        self.products[0][0] += multiply(score_sum, score);
        self.products[1][0] += multiply(x_sum, score);
        self.products[1][1] += multiply(x_sum, untied_x);
        self.products[2][0] += multiply(y_sum, score);
        self.products[2][1] += multiply(y_sum, untied_x);
        self.products[2][2] += multiply(y_sum, untied_y);
    }

    /// Returns the sum of the products of the deviations of counts `a` and `b` from their means.
    fn compute_scatter(&self, a: usize, b: usize) -> f64 {
        // The product of two totals could overflow, so the first is divided by n beforehand.
        let (n, [a, b]) = (i128::from(self.row_count), [a.max(b), a.min(b)]);
        let (quotient, remainder) = (self.totals[a] / n, self.totals[a] % n * self.totals[b]);
        let rounded = self.products[a][b] - quotient * self.totals[b] - remainder / n;
        rounded as f64 - (remainder % n) as f64 / n as f64
    }

    /// Returns whether one row is in every pair that the count at `index` includes.
    fn has_row_in_every_pair(&self, index: usize) -> bool {
        let pair_count = (self.totals[index] / 2) as f64;
        self.products[index][index] as f64 >= pair_count * (pair_count + 1.0) * (1.0 - 1e-12)
    }

    pub fn to_entry(&self) -> MatrixEntry {
        let totals @ [score, untied_x, untied_y] = self.totals.map(|total| total as f64);
        if untied_x == 0.0 || untied_y == 0.0 {
            return make_undefined_entry(self.row_count as usize);
        }
        let (n, untied) = (self.row_count as f64, self.untied_count as f64);
        let (pair_count, scatter) = (
            n * (n - 1.0),
            build_matrix(|a, b| self.compute_scatter(a, b)),
        );
        let products = [
            [untied, score, score],
            [score, untied_x, untied],
            [score, untied, untied_y],
        ];
        let second_order = build_matrix(|a, b| {
            if n < 4.0 {
                return 0.0;
            }
            let explained =
                totals[a] * (totals[b] / pair_count) + scatter[a][b] * (2.0 / (n - 2.0));
            compute_residual(products[a][b], explained) * (2.0 / (pair_count * n * (n - 3.0)))
        });
        let influence_scatter = build_matrix(|a, b| scatter[a][b] * (2.0 / pair_count).powi(2));
        let means = totals.map(|total| total / pair_count);
        let (tau, [square_sum, second_order]) =
            compute_correlation(means, [influence_scatter, second_order]);
        // Such a row has influence 0, so the sum of squared influence would be far too small.
        let is_error_unknown = self.has_row_in_every_pair(1) || self.has_row_in_every_pair(2);
        let square_sum = if is_error_unknown {
            f64::INFINITY
        } else {
            square_sum
        };
        [n, tau, square_sum, second_order, means[1].max(means[2])]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn max_row_count_does_not_overflow() {
        // A 2 × 2 table with three quarters of the rows on its diagonal.
        let eighth = u32::MAX / 8;
        let mut sums = TauSums::new(8 * eighth as usize);
        for (count, sign) in [(3 * eighth, 1), (eighth, -1)].repeat(2) {
            sums.add_cell(count, [4 * eighth; 2], sign * i64::from(count));
        }
        let [n, tau, square_sum, ..] = sums.to_entry();
        assert!((tau - 0.5).abs() < 1e-12);
        // With equal margins, the phi coefficient has the variance (1 − φ²) / n.
        assert!((square_sum * n - 0.75).abs() < 1e-6);
    }
}
