//! The symmetry kernel on all triples, in quadratic time.
//!
//! The kernel is a sum of three signs, each of one row against the midpoint of the other two.
//! In sorted order, the rows below and above a pair's midpoint are two ranges.

use crate::error::Result;
use crate::kernel::side_of_midpoint;
use crate::memory::allocate_filled;
use crate::parallel::CancellationToken;
use crate::require;

/// At this size the tables of pairs take 4 MB, and sums of squares fit in 64 bits.
const MAX_ROW_COUNT: usize = 1024;

/// The kernel's total for each row in sorted order, and the sums of the squares of its totals by
/// pair and by triple.
pub type TripleSums = (Vec<i64>, i64, i64);

/// `tolerance` is the relative tolerance of `side_of_midpoint`.
pub fn sum_triples(
    values: &[f64],
    tolerance: f64,
    token: &CancellationToken,
) -> Result<TripleSums> {
    let n = values.len();
    require!(
        (3..=MAX_ROW_COUNT).contains(&n),
        "x must have 3 to {MAX_ROW_COUNT} rows, but has {n}"
    );
    let mut sorted = values.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    // In row b of `sign_deltas`, the prefix sum at a is Σ over c of the sign of a against (b, c).
    let mut sign_deltas = allocate_filled(0i16, n * (n + 1))?;
    let mut pair_totals = allocate_filled(0i16, n * n)?;
    let mut nonzero_count = 0;
    for b in 0..n {
        token.check()?;
        let mut below = b;
        for c in b + 1..n {
            let get_sign = |value: f64| side_of_midpoint(value, sorted[b], sorted[c], tolerance);
            while below > 0 && get_sign(sorted[below - 1]) >= 0.0 {
                below -= 1;
            }
            while get_sign(sorted[below]) < 0.0 {
                below += 1;
            }
            let above = match get_sign(sorted[below]) > 0.0 {
                true => below,
                false => below + sorted[below..].partition_point(|&value| get_sign(value) <= 0.0),
            };
            for row in [b, c] {
                let deltas = &mut sign_deltas[row * (n + 1)..][..=n];
                deltas[0] -= 1;
                deltas[below] += 1;
                deltas[above] += 1;
            }
            // Rows b and c have opposite signs against their own midpoint, so they cancel.
            pair_totals[b * n + c] = (n - above) as i16 - below as i16;
            // Except at near ties, the outer signs of a triple cancel and leave the middle sign.
            nonzero_count += c - b - 1 - above.min(c).saturating_sub(below.max(b + 1));
        }
    }
    for (b, deltas) in sign_deltas.chunks_exact(n + 1).enumerate() {
        let mut sign_sum = 0;
        for (a, delta) in deltas[..n].iter().enumerate() {
            sign_sum += delta;
            pair_totals[a.min(b) * n + a.max(b)] += sign_sum;
        }
    }
    let (mut twice_row_totals, mut pair_squares) = (vec![0i64; n], 0);
    for b in 0..n {
        for c in b + 1..n {
            let total = i64::from(pair_totals[b * n + c]);
            twice_row_totals[b] += total;
            twice_row_totals[c] += total;
            pair_squares += total * total;
        }
    }
    let row_totals = twice_row_totals.iter().map(|twice| twice / 2).collect();
    let triple_squares = nonzero_count as i64 + compute_near_tie_correction(&sorted, tolerance);
    Ok((row_totals, pair_squares, triple_squares))
}

/// Returns the sum over triples of the squared kernel minus the squared middle sign. The outer
/// signs cancel unless the triple spans at most 4 × `tolerance`, where few distinct values fit.
fn compute_near_tie_correction(sorted: &[f64], tolerance: f64) -> i64 {
    let runs = sorted.chunk_by(|a, b| a == b);
    let runs: Vec<_> = runs.map(|run| (run[0], run.len() as i64)).collect();
    let mut correction = 0;
    for (low, &(a, a_count)) in runs.iter().enumerate() {
        let is_near = |&high: &usize| runs[high].0 - a <= 4.0 * tolerance * a.abs();
        for high in (low + 1..runs.len()).take_while(is_near) {
            let (c, c_count) = runs[high];
            for &(b, b_count) in &runs[low..=high] {
                // If b equals a or c, two distinct rows are drawn from one run.
                let triple_count = match b == a || b == c {
                    true => a_count * (b_count - 1) * c_count / 2,
                    false => a_count * b_count * c_count,
                };
                let [first, middle, last] =
                    [(a, b, c), (b, c, a), (c, a, b)].map(|(value, left, right)| {
                        side_of_midpoint(value, left, right, tolerance) as i64
                    });
                correction += triple_count * ((first + middle + last).pow(2) - middle.pow(2));
            }
        }
    }
    correction
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Stream;

    fn sum_by_brute_force(x: &[f64], tolerance: f64) -> TripleSums {
        let (n, mut x) = (x.len(), x.to_vec());
        x.sort_unstable_by(f64::total_cmp);
        let (mut row_totals, mut pair_totals) = (vec![0; n], vec![0; n * n]);
        let mut triple_squares = 0;
        for (a, b, c) in (0..n * n * n).map(|code| (code / n / n, code / n % n, code % n)) {
            if a < b && b < c {
                let signs = [(a, b, c), (b, c, a), (c, a, b)]
                    .map(|(i, j, k)| side_of_midpoint(x[i], x[j], x[k], tolerance) as i64);
                let value: i64 = signs.iter().sum();
                triple_squares += value * value;
                for (first, second, other) in [(a, b, c), (a, c, b), (b, c, a)] {
                    row_totals[other] += value;
                    pair_totals[first * n + second] += value;
                }
            }
        }
        let pair_squares = pair_totals.iter().map(|total| total * total).sum();
        (row_totals, pair_squares, triple_squares)
    }

    fn assert_matches_brute_force(x: &[f64]) {
        let tolerance = 2.0 * f64::EPSILON;
        let actual = sum_triples(x, tolerance, &CancellationToken::default()).unwrap();
        assert_eq!(actual, sum_by_brute_force(x, tolerance), "{x:?}");
    }

    #[test]
    fn sums_match_brute_force() {
        for case in 0..200 {
            let stream = Stream::new(case);
            let (n, value_count) = (3 + case % 23, [1, 2, 5, 40, 1 << 40][case as usize % 5]);
            let x: Vec<_> = (0..n)
                .map(|row| 0.1 * stream.draw_index(row, value_count) as f64 - 0.7)
                .collect();
            assert_matches_brute_force(&x);
        }
    }

    #[test]
    fn sums_match_brute_force_at_near_ties() {
        for case in 0..300 {
            let stream = Stream::new(case);
            let base = [1.0, -1.0, 1.9, -3e-200, 1e15][case as usize % 5];
            let ulps = |row| stream.draw_index(row, [4, 9, 30][case as usize % 3]) as u64;
            let x: Vec<_> = (0..3 + case % 19)
                .map(|row| f64::from_bits(f64::to_bits(base) - 3 + ulps(row)))
                .collect();
            assert_matches_brute_force(&x);
        }
    }
}
