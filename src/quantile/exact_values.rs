//! Floats, or integers too large for them, with differences that are rounded only once.

use std::cmp::Ordering;

use crate::error::Result;
use crate::memory::{append, tabulate, try_collect};
use crate::parallel::CancellationToken;
use crate::require;
use crate::sort::keys::Column;

pub enum ExactValues {
    Floats(Vec<f64>),
    Integers(Vec<i128>),
}

/// The number m · 2ᵉ as (m, e).
pub type BinaryFloat = (i128, i32);

impl ExactValues {
    pub fn from_rows(column: Column, rows: &[u32], token: &CancellationToken) -> Result<Self> {
        let (len, row) = (rows.len(), |index: usize| rows[index] as usize);
        Ok(match column {
            Column::Float(values) => {
                Self::Floats(tabulate(len, token, |index| values[row(index)])?)
            }
            Column::Signed(values) => {
                Self::Integers(tabulate(len, token, |index| values[row(index)].into())?)
            }
            Column::Unsigned(values) => {
                Self::Integers(tabulate(len, token, |index| values[row(index)].into())?)
            }
        })
    }

    pub fn concatenate(mut self, other: &Self) -> Result<Self> {
        match (&mut self, other) {
            (Self::Floats(values), Self::Floats(other_values)) => append(values, other_values)?,
            (Self::Integers(values), Self::Integers(other_values)) => append(values, other_values)?,
            _ => {
                require!(false, "both samples must hold floats, or both integers");
            }
        }
        Ok(self)
    }

    /// Subtracts one of the values from all, if that is exact. Differences are unchanged.
    pub fn centre_exactly(self) -> Result<Self> {
        Ok(match self {
            Self::Floats(mut values) => {
                let centre = values[values.len() / 2];
                if values
                    .iter()
                    .all(|&v| split_difference(v, centre)[1] == 0.0)
                {
                    values.iter_mut().for_each(|value| *value -= centre);
                }
                Self::Floats(values)
            }
            Self::Integers(mut values) => {
                let centre = values[values.len() / 2];
                values.iter_mut().for_each(|value| *value -= centre);
                if values.iter().all(|&value| value as f64 as i128 == value) {
                    Self::Floats(try_collect(values.iter().map(|&value| value as f64))?)
                } else {
                    Self::Integers(values)
                }
            }
        })
    }

    /// Returns the float nearest to entry `index`, and the rounding error.
    #[inline(always)]
    pub fn split(&self, index: usize) -> [f64; 2] {
        match self {
            Self::Floats(values) => [values[index], 0.0],
            Self::Integers(values) => [
                values[index] as f64,
                (values[index] - values[index] as f64 as i128) as f64,
            ],
        }
    }

    #[inline(always)]
    pub fn subtract(&self, a: usize, b: usize) -> f64 {
        match self {
            Self::Floats(values) => values[a] - values[b],
            Self::Integers(values) => (values[a] - values[b]) as f64,
        }
    }

    #[inline(always)]
    pub fn compute_midpoint(&self, a: usize, b: usize) -> f64 {
        match self {
            Self::Floats(values) if (values[a] + values[b]).is_finite() => {
                (values[a] + values[b]) / 2.0
            }
            Self::Floats(values) => values[a] / 2.0 + values[b] / 2.0,
            Self::Integers(values) => (values[a] + values[b]) as f64 / 2.0,
        }
    }

    #[inline(always)]
    pub fn to_binary(&self, index: usize) -> BinaryFloat {
        match self {
            Self::Floats(values) => decompose_float(values[index]),
            Self::Integers(values) => (values[index], 0),
        }
    }
}

/// Returns the float nearest to `a − b`, and the exact rounding error (Knuth's two-sum).
#[inline(always)]
pub fn split_difference(a: f64, b: f64) -> [f64; 2] {
    let rounded = a - b;
    let virtual_b = a - rounded;
    [rounded, (a - (rounded + virtual_b)) + (virtual_b - b)]
}

#[inline(always)]
pub fn decompose_float(value: f64) -> BinaryFloat {
    let bits = value.abs().to_bits();
    let (exponent, fraction) = ((bits >> 52) as i32, bits & ((1 << 52) - 1));
    let mantissa = i128::from(fraction | u64::from(exponent > 0) << 52);
    (
        if value < 0.0 { -mantissa } else { mantissa },
        exponent.max(1) - 1075,
    )
}

/// The exact sign of a sum of terms with at most 120 bits each.
///
/// The partial sum is rounded down to each larger exponent in turn. The dropped bits are less than
/// one unit, so they only matter if the sum is 0.
pub fn compute_sign_of_sum(mut terms: [BinaryFloat; 4]) -> Ordering {
    terms.sort_unstable_by_key(|term| term.1);
    let (mut sum, mut exponent, mut dropped) = (0i128, terms[0].1, false);
    for (mantissa, larger) in terms {
        let shift = (larger - exponent).min(126);
        dropped |= sum >> shift << shift != sum;
        (sum, exponent) = ((sum >> shift) + mantissa, larger);
    }
    (sum, dropped).cmp(&(0, false))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_smallest_term_decides_when_the_largest_cancel() {
        let sign = |terms: [f64; 4]| compute_sign_of_sum(terms.map(decompose_float));
        assert_eq!(sign([1e300, 5e-324, -1e300, 0.0]), Ordering::Greater);
        assert_eq!(sign([1e300, -5e-324, -1e300, 0.0]), Ordering::Less);
        assert_eq!(sign([1e300, 0.75, -1e300, -0.75]), Ordering::Equal);
        assert_eq!(sign([0.1, 0.2, -0.3, 0.0]), Ordering::Greater);
        assert_eq!(sign([1.0, -0.5, -0.5, -1e-200]), Ordering::Less);
    }
}
