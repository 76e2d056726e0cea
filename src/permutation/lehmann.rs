//! Lehmann's two-sample statistic under many labellings of groups of rows at once.

use rayon::prelude::*;

use super::ROWS_PER_CHECK;
use crate::error::Result;
use crate::matrix::Matrix;
use crate::memory::allocate_filled;
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::run_vectorized;

const LANES: usize = 32;

/// For each row of `labels`, which marks the groups of x with 1: the number of triples with two
/// rows of x below one of y, and the reverse. Ties count as if they were broken at random.
///
/// `groups` holds the group of each pooled row in increasing order of value, and `ends_tie` whether
/// the next value is greater.
pub fn count_triples(
    groups: &[usize],
    ends_tie: &[bool],
    labels: Matrix<f64>,
    token: &CancellationToken,
) -> Result<Vec<[f64; 2]>> {
    require!(
        groups.len() == ends_tie.len() && groups.iter().all(|&group| group < labels.columns()),
        "groups needs one entry per row, each below {}",
        labels.columns()
    );
    let mut counts = allocate_filled([0.0; 2], labels.rows())?;
    (counts.par_chunks_mut(LANES).enumerate()).try_for_each(|(chunk, counts)| {
        let mut lane_labels = allocate_filled([0.0; LANES], labels.columns())?;
        for lane in 0..counts.len() {
            for (lanes, &label) in lane_labels.iter_mut().zip(labels.row(chunk * LANES + lane)) {
                lanes[lane] = label;
            }
        }
        let totals = run_vectorized(
            #[inline(always)]
            || scan_rows(groups, ends_tie, &lane_labels, token),
        )?;
        token.advance((groups.len() * counts.len()) as u64);
        for (lane, count) in counts.iter_mut().enumerate() {
            *count = [totals[0][lane], totals[1][lane]];
        }
        Ok::<_, crate::error::Error>(())
    })?;
    Ok(counts)
}

#[inline(always)]
fn scan_rows(
    groups: &[usize],
    ends_tie: &[bool],
    lane_labels: &[[f64; LANES]],
    token: &CancellationToken,
) -> Result<[[f64; LANES]; 2]> {
    let (mut x_below, mut x_tied) = ([0.0; LANES], [0.0; LANES]);
    let (mut below, mut tied) = (0.0, 0.0);
    let mut totals = [[0.0; LANES]; 2];
    for row in 0..groups.len() {
        if row % ROWS_PER_CHECK == 0 {
            token.check()?;
        }
        let lanes = &lane_labels[groups[row]];
        for lane in 0..LANES {
            x_tied[lane] += lanes[lane];
        }
        tied += 1.0;
        if ends_tie[row] {
            for lane in 0..LANES {
                let (y_below, y_tied) = (below - x_below[lane], tied - x_tied[lane]);
                totals[0][lane] += y_tied * count_pairs_below(x_below[lane], x_tied[lane]);
                totals[1][lane] += x_tied[lane] * count_pairs_below(y_below, y_tied);
                x_below[lane] += x_tied[lane];
                x_tied[lane] = 0.0;
            }
            (below, tied) = (below + tied, 0.0);
        }
    }
    Ok(totals)
}

/// Counts the expected pairs below a row that exceeds `below` rows and ties with `tied` rows.
#[inline(always)]
fn count_pairs_below(below: f64, tied: f64) -> f64 {
    0.5 * below * (below - 1.0 + tied) + tied * (tied - 1.0) * (1.0 / 6.0)
}
