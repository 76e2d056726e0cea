//! Kendall's tau-b of each pair of columns. Each column is sorted once.
//!
//! A pair then needs only counting sorts and one count of inversions or, if both columns have
//! few distinct values, only their contingency table.

use rayon::prelude::*;

use super::tau_sums::TauSums;
use super::{MaskedColumn, MatrixEntry, get_common_length, map_column_pairs};
use crate::error::Result;
use crate::exact::column::reset_buffer;
use crate::exact::dominance::InversionCounter;
use crate::memory::{allocate_capacity, allocate_filled, resize, try_par_collect};
use crate::parallel::{CHUNK_SIZE, CancellationToken, poll_cancellation};
use crate::sort::keys::Column;
use crate::sort::sort_items;

const MISSING_CODE: u32 = u32::MAX;
/// The cost of one cell of a contingency table, in rows of the counting sorts.
const ROWS_PER_CELL: usize = 2;

pub fn compute_entries(
    columns: &[MaskedColumn<Column>],
    pairs: &[[usize; 2]],
    token: &CancellationToken,
) -> Result<Vec<MatrixEntry>> {
    let row_count = get_common_length(columns, Column::rows)?;
    let results = try_par_collect(
        columns
            .par_iter()
            .map(|column| CodedColumn::new(column, token)),
    )?;
    let mut coded_columns = allocate_capacity(results.len())?;
    for result in results {
        coded_columns.push(result?);
    }
    let compute_entry = |x: &CodedColumn, y: &CodedColumn, workspace: &mut TauWorkspace| {
        // Tau is symmetric, and an x without ties saves a pass.
        let (x, y) = if x.has_ties() { (y, x) } else { (x, y) };
        let sums = if x.code_count.saturating_mul(y.code_count) <= row_count / ROWS_PER_CELL {
            workspace.sum_contingency_table(x, y, token)
        } else if y.has_ties() {
            workspace.sum_tied_columns(x, y, token)
        } else {
            workspace.sum_untied_columns(x, y, token)
        };
        Ok(sums?.to_entry())
    };
    map_column_pairs(&coded_columns, row_count, pairs, token, compute_entry)
}

struct CodedColumn {
    /// For each row, the number of distinct values below it, or `MISSING_CODE`.
    codes: Vec<u32>,
    /// The rows that are not missing, in ascending order of value.
    sorted_rows: Vec<u32>,
    /// The number of distinct values.
    code_count: usize,
}

impl CodedColumn {
    fn new(column: &MaskedColumn<Column>, token: &CancellationToken) -> Result<Self> {
        token.check()?;
        let n = column.values.rows();
        let items = sort_items(n, |row| [column.values.key(row), row as u64], token)?;
        let (mut codes, mut sorted_rows) =
            (allocate_filled(MISSING_CODE, n)?, allocate_capacity(n)?);
        let (mut code_count, mut last_key) = (0, None);
        for (rank, &[key, row]) in items.iter().enumerate() {
            poll_cancellation(rank, token)?;
            if column.has_value(row as usize) {
                code_count += usize::from(last_key.replace(key) != Some(key));
                codes[row as usize] = code_count as u32 - 1;
                sorted_rows.push(row as u32);
            }
        }
        Ok(Self {
            codes,
            sorted_rows,
            code_count,
        })
    }

    fn has_ties(&self) -> bool {
        self.code_count < self.sorted_rows.len()
    }

    fn has_missing_rows(&self) -> bool {
        self.sorted_rows.len() < self.codes.len()
    }
}

/// One thread's buffers, reused for each pair of columns.
#[derive(Default)]
struct TauWorkspace {
    /// The codes [x, y] of the rows present in both columns: sorted by x, and sorted by y.
    code_pairs: [Vec<[u32; 2]>; 2],
    /// The ranks of y, in the order of x.
    ranks: Vec<u32>,
    /// For x and for y, the number of rows with each code.
    code_counts: [Vec<u32>; 2],
    /// For x and for y, the next unused rank of each code.
    next_ranks: [Vec<u32>; 2],
    inversions: InversionCounter,
    table: Vec<u32>,
    /// For each code of y, its count in the earlier rows of `table` minus that in the later rows.
    count_differences: Vec<i64>,
}

/// Resizes `buffer` to `len` without clearing it, for a caller that overwrites every item.
fn resize_buffer<T: Copy + Default>(buffer: &mut Vec<T>, len: usize) -> Result<&mut [T]> {
    resize(buffer, len, T::default())?;
    Ok(buffer)
}

/// Calls `visit(0), …, visit(len - 1)`, and checks `token` only between chunks.
#[inline(always)]
fn visit_indices(
    len: usize,
    token: &CancellationToken,
    mut visit: impl FnMut(usize),
) -> Result<()> {
    for start in (0..len).step_by(CHUNK_SIZE) {
        token.check()?;
        for index in start..len.min(start + CHUNK_SIZE) {
            visit(index);
        }
    }
    Ok(())
}

/// Fills `buffer` with the first rank of each code, given the codes' `counts`.
fn compute_first_ranks<'a>(
    counts: &[u32],
    buffer: &'a mut Vec<u32>,
    token: &CancellationToken,
) -> Result<&'a mut [u32]> {
    let (first_ranks, mut total) = (resize_buffer(buffer, counts.len())?, 0);
    visit_indices(counts.len(), token, |code| {
        first_ranks[code] = total;
        total += counts[code];
    })?;
    Ok(first_ranks)
}

#[inline(always)]
fn take_rank(next_ranks: &mut [u32], code: u32) -> u32 {
    next_ranks[code as usize] += 1;
    next_ranks[code as usize] - 1
}

#[inline(always)]
fn pack_codes([x_code, y_code]: [u32; 2]) -> u64 {
    u64::from(y_code) << 32 | u64::from(x_code)
}

impl TauWorkspace {
    fn sum_untied_columns(
        &mut self,
        x: &CodedColumn,
        y: &CodedColumn,
        token: &CancellationToken,
    ) -> Result<TauSums> {
        let (ranks, mut n) = (resize_buffer(&mut self.ranks, x.sorted_rows.len())?, 0);
        visit_indices(x.sorted_rows.len(), token, |index| {
            let code = y.codes[x.sorted_rows[index] as usize];
            ranks[n] = code;
            n += usize::from(code != MISSING_CODE);
        })?;
        let ranks = &mut ranks[..n];
        if x.has_missing_rows() {
            // The rows that are missing in x leave unused ranks of y.
            let counts = reset_buffer(&mut self.code_counts[1], 0, y.code_count)?;
            visit_indices(n, token, |index| counts[ranks[index] as usize] = 1)?;
            let new_ranks = compute_first_ranks(counts, &mut self.next_ranks[1], token)?;
            visit_indices(n, token, |index| {
                ranks[index] = new_ranks[ranks[index] as usize]
            })?;
        }
        let discordant_counts = self.inversions.count_inversions(ranks, token)?;
        let (mut total, mut square_sum) = (0, 0);
        visit_indices(n, token, |index| {
            let count = u64::from(discordant_counts[index]);
            total += count;
            square_sum += u128::from(count * count);
        })?;
        Ok(TauSums::from_untied(n, total, square_sum))
    }

    /// If `x` has ties, `y` must have ties too.
    fn sum_tied_columns(
        &mut self,
        x: &CodedColumn,
        y: &CodedColumn,
        token: &CancellationToken,
    ) -> Result<TauSums> {
        let ([by_x, by_y], [x_counts, y_counts]) = (&mut self.code_pairs, &mut self.code_counts);
        let x_counts = reset_buffer(x_counts, 0, x.code_count)?;
        let y_counts = reset_buffer(y_counts, 0, y.code_count)?;
        let (by_x, mut n) = (resize_buffer(by_x, x.sorted_rows.len())?, 0);
        visit_indices(x.sorted_rows.len(), token, |index| {
            let row = x.sorted_rows[index] as usize;
            let codes @ [x_code, y_code] = [x.codes[row], y.codes[row]];
            if y_code != MISSING_CODE {
                by_x[n] = codes;
                x_counts[x_code as usize] += 1;
                y_counts[y_code as usize] += 1;
                n += 1;
            }
        })?;
        // Each column's ties are broken by the other column, so that no tied pair is an inversion.
        let (ranks, [x_ranks, y_ranks]) =
            (resize_buffer(&mut self.ranks, n)?, &mut self.next_ranks);
        let y_ranks = compute_first_ranks(y_counts, y_ranks, token)?;
        if x.has_ties() {
            let by_y = resize_buffer(by_y, n)?;
            let x_ranks = compute_first_ranks(x_counts, x_ranks, token)?;
            visit_indices(n, token, |index| {
                by_y[take_rank(y_ranks, by_x[index][1]) as usize] = by_x[index];
            })?;
            visit_indices(n, token, |rank| {
                let index = take_rank(x_ranks, by_y[rank][0]) as usize;
                (by_x[index], ranks[index]) = (by_y[rank], rank as u32);
            })?;
        } else {
            visit_indices(n, token, |index| {
                ranks[index] = take_rank(y_ranks, by_x[index][1])
            })?;
        }
        let discordant_counts = self.inversions.count_inversions(ranks, token)?;
        let (mut sums, mut run_length) = (TauSums::new(n), 0);
        visit_indices(n, token, |index| {
            run_length += 1;
            if index + 1 == n || pack_codes(by_x[index + 1]) != pack_codes(by_x[index]) {
                let [x_code, y_code] = by_x[index];
                let (same_x, same_y) = (x_counts[x_code as usize], y_counts[y_code as usize]);
                let untied =
                    n as i64 + i64::from(run_length) - i64::from(same_x) - i64::from(same_y);
                let score = untied - 2 * i64::from(discordant_counts[index]);
                sums.add_cell(run_length, [same_x, same_y], score);
                run_length = 0;
            }
        })?;
        Ok(sums)
    }

    fn sum_contingency_table(
        &mut self,
        x: &CodedColumn,
        y: &CodedColumn,
        token: &CancellationToken,
    ) -> Result<TauSums> {
        // An extra row and an extra column count the missing values.
        let (height, width) = (x.code_count, y.code_count);
        let table = reset_buffer(&mut self.table, 0, (height + 1) * (width + 1))?;
        visit_indices(x.codes.len(), token, |row| {
            let (x_code, y_code) = (x.codes[row] as usize, y.codes[row] as usize);
            table[x_code.min(height) * (width + 1) + y_code.min(width)] += 1;
        })?;
        let iter_rows = || (table.chunks(width + 1).take(height)).map(|cells| &cells[..width]);
        let y_counts = reset_buffer(&mut self.code_counts[1], 0, width)?;
        for cells in iter_rows() {
            visit_indices(width, token, |code| y_counts[code] += cells[code])?;
        }
        let differences = resize_buffer(&mut self.count_differences, width)?;
        visit_indices(width, token, |code| {
            differences[code] = -i64::from(y_counts[code])
        })?;
        let mut sums = TauSums::new(y_counts.iter().sum::<u32>() as usize);
        for cells in iter_rows() {
            visit_indices(width, token, |code| {
                differences[code] += i64::from(cells[code])
            })?;
            let (same_x, mut score) = (cells.iter().sum(), -differences.iter().sum::<i64>());
            visit_indices(width, token, |code| {
                sums.add_cell(
                    cells[code],
                    [same_x, y_counts[code]],
                    score + differences[code],
                );
                score += 2 * differences[code];
                differences[code] += i64::from(cells[code]);
            })?;
        }
        Ok(sums)
    }
}
