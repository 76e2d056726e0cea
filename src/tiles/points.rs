//! The rows of one or more samples, numbered as if they were stacked.

use pulp::Simd;

use crate::error::Result;
use crate::matrix::{Real, Table};
use crate::memory::allocate_filled;
use crate::require;
use crate::simd::prefetch;

/// A squared length in this range has neither overflowed nor lost digits to underflow.
const SAFE_SQUARES: std::ops::Range<f64> = 1e-200..1e200;

#[derive(Clone, Copy)]
pub enum RowScale {
    /// A power of two, which keeps squares in range and rounds nothing.
    By(f64),
    UnitLength,
}

pub struct Points<'a> {
    /// Each table with its number of rows.
    tables: Vec<(Table<'a>, usize)>,
    scale: RowScale,
    pub rows: usize,
    pub columns: usize,
}

impl<'a> Points<'a> {
    pub fn new(tables: &[Table<'a>], scale: RowScale) -> Result<Self> {
        let columns = tables.first().map_or(0, |table| table.shape().1);
        require!(
            columns > 0 && tables.iter().all(|table| table.shape().1 == columns),
            "the samples must have the same columns"
        );
        let tables: Vec<_> = tables.iter().map(|&t| (t, t.shape().0)).collect();
        let rows = tables.iter().map(|table| table.1).sum();
        Ok(Self {
            tables,
            scale,
            rows,
            columns,
        })
    }

    pub fn entries(&self) -> usize {
        self.rows * self.columns
    }

    /// Returns the widest range of a column, in at most `max_rows` evenly spaced rows per table.
    pub fn find_widest_range(&self, max_rows: usize) -> Result<f64> {
        let mut ranges = allocate_filled((f64::INFINITY, f64::NEG_INFINITY), self.columns)?;
        let mut values = allocate_filled(0.0, self.columns)?;
        for (table, rows) in &self.tables {
            for row in (0..*rows).step_by(rows / max_rows + 1) {
                table.take(&[row], &mut values);
                for ((low, high), &value) in ranges.iter_mut().zip(&values) {
                    (*low, *high) = (low.min(value), high.max(value));
                }
            }
        }
        Ok(ranges
            .iter()
            .map(|(low, high)| high - low)
            .fold(0.0, f64::max))
    }

    #[inline(always)]
    fn locate(&self, mut row: usize) -> (&Table<'a>, usize) {
        let mut index = 0;
        while row >= self.tables[index].1 {
            row -= self.tables[index].1;
            index += 1;
        }
        (&self.tables[index].0, row)
    }

    /// Returns an unscaled entry. `column` may be a categorical column beyond `self.columns`.
    pub fn read_entry(&self, row: usize, column: usize) -> f64 {
        match self.locate(row) {
            (Table::Double(matrix), row) => matrix.row(row)[column],
            (Table::Single(matrix), row) => matrix.row(row)[column].into(),
        }
    }

    /// Writes one scaled row to `out`.
    #[inline(always)]
    pub fn load<S: Simd>(&self, simd: S, row: usize, out: &mut [f64]) {
        let factor = match self.scale {
            RowScale::By(factor) => factor,
            RowScale::UnitLength => 1.0,
        };
        let columns = ..self.columns;
        match self.locate(row) {
            (Table::Double(matrix), row) => convert_scaled(&matrix.row(row)[columns], factor, out),
            (Table::Single(matrix), row) => convert_scaled(&matrix.row(row)[columns], factor, out),
        }
        if let RowScale::UnitLength = self.scale {
            normalise(simd, out);
        }
    }

    /// Returns two factors that scale `row` when applied in turn. Their product might overflow.
    #[inline(always)]
    pub fn compute_scale_factors<S: Simd>(&self, simd: S, row: usize) -> [f64; 2] {
        if let RowScale::By(factor) = self.scale {
            return [factor, 1.0];
        }
        let (mut factor, mut square) = (1.0, self.compute_squared_norm(simd, row, 1.0));
        if !SAFE_SQUARES.contains(&square) {
            // Either power of two brings the largest square of such a row well into range.
            factor = 2f64.powi(if square < 1.0 { 700 } else { -700 });
            square = self.compute_squared_norm(simd, row, factor);
        }
        [factor, square.sqrt().recip()]
    }

    #[inline(always)]
    fn compute_squared_norm<S: Simd>(&self, simd: S, row: usize, factor: f64) -> f64 {
        const BLOCK_LEN: usize = 256;
        let (mut values, mut square) = ([0.0; BLOCK_LEN], 0.0);
        for start in (0..self.columns).step_by(BLOCK_LEN) {
            let values = &mut values[..BLOCK_LEN.min(self.columns - start)];
            self.load_part(row, start, [factor, 1.0], values);
            square += compute_dot(simd, values, values);
        }
        square
    }

    /// Fills `out` from column `start` of a row, scaled by its `factors`.
    #[inline(always)]
    pub fn load_part(&self, row: usize, start: usize, factors: [f64; 2], out: &mut [f64]) {
        let columns = start..start + out.len();
        match self.locate(row) {
            (Table::Double(matrix), row) => {
                convert_scaled(&matrix.row(row)[columns], factors[0], out)
            }
            (Table::Single(matrix), row) => {
                convert_scaled(&matrix.row(row)[columns], factors[0], out)
            }
        }
        if factors[1] != 1.0 {
            for value in out {
                *value *= factors[1];
            }
        }
    }

    #[inline(always)]
    pub fn prefetch(&self, row: usize) {
        self.prefetch_part(row, 0, self.columns.min(512));
    }

    #[inline(always)]
    pub fn prefetch_part(&self, row: usize, start: usize, len: usize) {
        match self.locate(row) {
            (Table::Double(matrix), row) => prefetch_all(&matrix.row(row)[start..][..len]),
            (Table::Single(matrix), row) => prefetch_all(&matrix.row(row)[start..][..len]),
        }
    }
}

#[inline(always)]
fn convert_scaled<T: Real>(row: &[T], factor: f64, out: &mut [f64]) {
    let out = &mut out[..row.len()];
    for column in 0..row.len() {
        out[column] = row[column].into() * factor;
    }
}

#[inline(always)]
pub fn prefetch_all<T>(row: &[T]) {
    let mut column = 0;
    while column < row.len() {
        prefetch(&raw const row[column]);
        column += 64 / size_of::<T>();
    }
}

#[inline(always)]
fn normalise<S: Simd>(simd: S, row: &mut [f64]) {
    let mut square = compute_dot(simd, row, row);
    if !SAFE_SQUARES.contains(&square) {
        let largest = row
            .iter()
            .fold(0.0, |maximum, value| value.abs().max(maximum));
        row.iter_mut().for_each(|value| *value /= largest);
        square = compute_dot(simd, row, row);
    }
    let length = square.sqrt();
    for value in row {
        *value /= length;
    }
}

#[inline(always)]
pub fn compute_dot<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> f64 {
    let ((a_vectors, a_rest), (b_vectors, b_rest)) = (S::as_simd_f64s(a), S::as_simd_f64s(b));
    let mut total = simd.splat_f64s(0.0);
    for i in 0..a_vectors.len() {
        total = simd.mul_add_e_f64s(a_vectors[i], b_vectors[i], total);
    }
    let mut total = simd.reduce_sum_f64s(total);
    for i in 0..a_rest.len() {
        total += a_rest[i] * b_rest[i];
    }
    total
}

/// Subtracts `centre` from `row`, and returns the squared norm of the result.
#[inline(always)]
pub fn subtract_centre<S: Simd>(simd: S, row: &mut [f64], centre: &[f64]) -> f64 {
    const CHAINS: usize = 4;
    let (centre_vectors, _) = S::as_simd_f64s(&centre[..row.len()]);
    let groups = S::as_mut_simd_f64s(row).0.as_chunks_mut::<CHAINS>().0;
    let centre_groups = &centre_vectors.as_chunks::<CHAINS>().0[..groups.len()];
    let mut totals = [simd.splat_f64s(0.0); CHAINS];
    for group in 0..groups.len() {
        for i in 0..CHAINS {
            let value = simd.sub_f64s(groups[group][i], centre_groups[group][i]);
            groups[group][i] = value;
            totals[i] = simd.mul_add_e_f64s(value, value, totals[i]);
        }
    }
    let vectorised_len = groups.len() * CHAINS * S::F64_LANES;
    let [a, b, c, d] = totals;
    let mut total = simd.reduce_sum_f64s(simd.add_f64s(simd.add_f64s(a, b), simd.add_f64s(c, d)));
    for column in vectorised_len..row.len() {
        row[column] -= centre[column];
        total += row[column] * row[column];
    }
    total
}
