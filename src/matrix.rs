//! A borrowed row-major table of `f32` or `f64`.

use crate::error::Result;
use crate::require;
use crate::simd::prefetch;

/// Rows prefetched ahead, in a matrix larger than `CACHED_BYTES` (the L2 cache).
const PREFETCH_DISTANCE: usize = 128;
const CACHED_BYTES: usize = 1 << 19;

/// A stored number. Arithmetic is done in `f64`, except in `tiles::single`.
pub trait Real: Copy + Send + Sync + Into<f64> + 'static {}
impl Real for f32 {}
impl Real for f64 {}

#[derive(Clone, Copy, Debug)]
pub struct Matrix<'a, T> {
    values: &'a [T],
    columns: usize,
}

impl<'a, T> Matrix<'a, T> {
    pub fn new(values: &'a [T], columns: usize) -> Result<Self> {
        require!(
            columns > 0 && values.len().is_multiple_of(columns),
            "{} values do not fill rows of {columns} columns",
            values.len()
        );
        Ok(Self { values, columns })
    }

    pub fn rows(&self) -> usize {
        self.values.len() / self.columns
    }

    #[inline(always)]
    pub fn columns(&self) -> usize {
        self.columns
    }

    #[inline(always)]
    pub fn values(&self) -> &'a [T] {
        self.values
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> &'a [T] {
        &self.values[row * self.columns..][..self.columns]
    }
}

impl<T: Real> Matrix<'_, T> {
    /// Copies the given `rows` to `out`, in row-major order.
    pub fn take(&self, rows: &[usize], out: &mut [f64]) {
        if self.columns == 1 {
            return self.take_column(0, rows, out);
        }
        self.visit_rows(rows, out, self.columns, |row, output| {
            for (value, &stored) in output.iter_mut().zip(self.row(row)) {
                *value = stored.into();
            }
        });
    }

    /// Copies entry `column` of the given `rows` to `out`.
    #[inline(always)]
    pub fn take_column(&self, column: usize, rows: &[usize], out: &mut [f64]) {
        let (values, columns) = (&self.values[column..], self.columns);
        // The gather instructions are slower than this on many processors.
        self.visit_rows(rows, out, 1, |row, output| {
            output[0] = values[row * columns].into();
        });
    }

    /// Calls `visit(row, output)` for each of `rows`, with the next `width` entries of `out`.
    #[inline(always)]
    fn visit_rows(
        &self,
        rows: &[usize],
        out: &mut [f64],
        width: usize,
        visit: impl Fn(usize, &mut [f64]),
    ) {
        let exceeds_cache = size_of_val(self.values) > CACHED_BYTES;
        let upcoming = rows
            .get(PREFETCH_DISTANCE..)
            .filter(|_| exceeds_cache)
            .unwrap_or_default();
        let (head, tail) = out.split_at_mut(upcoming.len() * width);
        for ((&row, &upcoming), output) in
            rows.iter().zip(upcoming).zip(head.chunks_exact_mut(width))
        {
            prefetch(self.values.as_ptr().wrapping_add(upcoming * self.columns));
            visit(row, output);
        }
        for (&row, output) in rows[upcoming.len()..]
            .iter()
            .zip(tail.chunks_exact_mut(width))
        {
            visit(row, output);
        }
    }
}

/// A matrix of `f64` or of `f32`.
#[derive(Clone, Copy)]
pub enum Table<'a> {
    Double(Matrix<'a, f64>),
    Single(Matrix<'a, f32>),
}

impl Table<'_> {
    pub fn shape(&self) -> (usize, usize) {
        match self {
            Self::Double(matrix) => (matrix.rows(), matrix.columns()),
            Self::Single(matrix) => (matrix.rows(), matrix.columns()),
        }
    }

    pub fn take(&self, rows: &[usize], out: &mut [f64]) {
        match self {
            Self::Double(matrix) => matrix.take(rows, out),
            Self::Single(matrix) => matrix.take(rows, out),
        }
    }
}
