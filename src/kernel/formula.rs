//! Built-in kernels of a few numbers per row.

use pulp::{Simd, WithSimd};

use super::{Buffers, Kernel};
use crate::error::Result;
use crate::matrix::Matrix;
use crate::memory::resize;
use crate::parallel::CancellationToken;
use crate::require;
use crate::sampler::TupleBatch;
use crate::simd::{get_arch, math::softplus};

#[derive(Clone, Copy, Debug)]
pub enum Formula {
    Auc,
    Gini,
    Hinge,
    Kendall,
    Lehmann,
    Logistic,
    Monotonicity { x0: f64, y0: f64, bandwidth: f64 },
    Product,
    Symmetry { rounding: f64 },
    Variance,
}

/// Gathers each column of each slot into a contiguous array, then applies `formula` elementwise.
pub struct Pointwise<'a> {
    formula: Formula,
    /// The table of each slot.
    tables: Vec<Matrix<'a, f64>>,
}

impl<'a> Pointwise<'a> {
    pub fn new(formula: Formula, tables: Vec<Matrix<'a, f64>>) -> Result<Self> {
        let (slots, columns) = match formula {
            Formula::Kendall | Formula::Monotonicity { .. } => (2, 2),
            Formula::Lehmann => (4, 1),
            Formula::Product => (tables.len().max(1), 1),
            Formula::Symmetry { .. } => (3, 1),
            _ => (2, 1),
        };
        require!(
            tables.len() == slots && tables.iter().all(|table| table.columns() == columns),
            "{formula:?} takes {slots} rows of {columns} columns"
        );
        Ok(Self { formula, tables })
    }
}

impl Kernel for Pointwise<'_> {
    fn gather(&self, tuples: &TupleBatch, scratch: &mut Vec<f64>) -> Result<()> {
        let columns = self.tables[0].columns();
        resize(scratch, self.tables.len() * columns * tuples.len(), 0.0)?;
        for (index, column_values) in scratch.chunks_exact_mut(tuples.len()).enumerate() {
            let (slot, column) = (index / columns, index % columns);
            self.tables[slot].take_column(column, tuples.slot(slot), column_values);
        }
        Ok(())
    }

    fn evaluate(
        &self,
        tuples: &TupleBatch,
        buffers: &mut Buffers,
        _: &CancellationToken,
    ) -> Result<()> {
        resize(&mut buffers.values, tuples.len(), 0.0)?;
        get_arch().dispatch(ApplyFormula(
            self.formula,
            &buffers.scratch,
            &mut buffers.values,
        ));
        Ok(())
    }
}

#[inline(always)]
fn to_indicator(condition: bool) -> f64 {
    if condition { 1.0 } else { 0.0 }
}

/// The sign of `a − b`, which cannot overflow.
#[inline(always)]
fn compare(a: f64, b: f64) -> f64 {
    to_indicator(a > b) - to_indicator(a < b)
}

/// The probability that `a` exceeds both `b` and `c` when ties are broken at random.
#[inline(always)]
fn compute_top_probability(a: f64, b: f64, c: f64) -> f64 {
    let (top, if_tied) = (b.max(c), if b == c { 1.0 / 3.0 } else { 0.5 });
    if a == top {
        if_tied
    } else {
        to_indicator(a > top)
    }
}

/// Returns the sign of `2a − b − c`, symmetric in `b` and `c`. It is 0 within the relative
/// tolerance `rounding`, so that 0.2 is the midpoint of 0.1 and 0.3. Integer data pass 0.
#[inline(always)]
pub fn side_of_midpoint(a: f64, b: f64, c: f64, rounding: f64) -> f64 {
    let tolerance = rounding * (b.abs() + c.abs());
    let tolerance = if tolerance < 0.25 { tolerance } else { 0.25 };
    let excess = (a - b) + (a - c);
    to_indicator(excess > tolerance) - to_indicator(excess < -tolerance)
}

#[inline(always)]
fn map_columns<const N: usize>(
    columns: &[f64],
    values: &mut [f64],
    formula: impl Fn([f64; N]) -> f64,
) {
    let len = values.len();
    let columns: [&[f64]; N] = std::array::from_fn(|index| &columns[index * len..][..len]);
    for (i, value) in values.iter_mut().enumerate() {
        let mut arguments = [0.0; N];
        for (argument, column_values) in arguments.iter_mut().zip(&columns) {
            *argument = column_values[i];
        }
        *value = formula(arguments);
    }
}

struct ApplyFormula<'a>(Formula, &'a [f64], &'a mut [f64]);

impl WithSimd for ApplyFormula<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) {
        let Self(formula, columns, values) = self;
        macro_rules! map_formula {
            ($arguments:pat => $value:expr) => {
                map_columns(
                    columns,
                    values,
                    #[inline(always)]
                    |$arguments| $value,
                )
            };
        }
        match formula {
            Formula::Auc => map_formula!([x, y] => 0.5 + 0.5 * compare(y, x)),
            Formula::Gini => map_formula!([a, b] => (a - b).abs()),
            Formula::Hinge => map_formula!([x, y] => (1.0 - (y - x)).max(0.0)),
            Formula::Kendall => map_formula!([xa, ya, xb, yb] => compare(xa, xb) * compare(ya, yb)),
            Formula::Lehmann => map_formula!([x1, x2, y1, y2] => {
                let y_above = compute_top_probability(y1, x1, x2) + compute_top_probability(y2, x1, x2);
                let x_above = compute_top_probability(x1, y1, y2) + compute_top_probability(x2, y1, y2);
                0.5 * (y_above + x_above)
            }),
            Formula::Logistic => map_formula!([x, y] => softplus::<S>(x - y)),
            Formula::Monotonicity { x0, y0, bandwidth } => map_formula!([xa, ya, xb, yb] => {
                let (ua, ub) = ((x0 - xa) / bandwidth, (x0 - xb) / bandwidth);
                let window = 0.5625 * ((1.0 - ua * ua).max(0.0) * (1.0 - ub * ub).max(0.0));
                (to_indicator(ya <= y0) - to_indicator(yb <= y0)) * compare(xa, xb) * window
            }),
            Formula::Product => {
                values.fill(1.0);
                for column_values in columns.chunks_exact(values.len()) {
                    values
                        .iter_mut()
                        .zip(column_values)
                        .for_each(|(value, factor)| *value *= factor);
                }
            }
            Formula::Symmetry { rounding } => map_formula!([a, b, c] => {
                side_of_midpoint(a, b, c, rounding)
                    + side_of_midpoint(b, c, a, rounding)
                    + side_of_midpoint(c, a, b, rounding)
            }),
            Formula::Variance => map_formula!([a, b] => 0.5 * (a - b) * (a - b)),
        }
    }
}
