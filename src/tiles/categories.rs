//! Categorical columns, which add a fixed term to the distance where two rows differ.
//!
//! Category codes are compared directly. One-hot columns would give the same distances, but would
//! take rows × categories numbers.

use pulp::Simd;

use super::aligned::AlignedBuffer;
use super::layer::StripSpan;
use super::points::Points;
use super::{STRIP, run_with_simd};
use crate::error::Result;

/// The categories of a patch's rows and of a tile's columns.
pub struct Categories<'a> {
    points: &'a Points<'a>,
    /// The term for a mismatch, for each column after the numeric columns of `points`.
    terms: &'a [f64],
    /// The packed codes, in column-major order.
    sides: [AlignedBuffer; 2],
}

impl<'a> Categories<'a> {
    pub fn new(points: &'a Points<'a>, terms: &'a [f64]) -> Self {
        Self {
            points,
            terms,
            sides: Default::default(),
        }
    }

    /// Side 0 is the patch's rows, and 1 the tile's. Padding repeats a row.
    pub fn pack(&mut self, side: usize, rows: &[usize], padded: usize) -> Result<()> {
        self.sides[side].reserve(padded * self.terms.len())?;
        let packed = self.sides[side].resize(padded * self.terms.len());
        for i in 0..padded {
            let row = rows[i.min(rows.len() - 1)];
            for column in 0..self.terms.len() {
                packed[column * padded + i] =
                    self.points.read_entry(row, self.points.columns + column);
            }
        }
        Ok(())
    }

    pub fn add<S: Simd>(&self, simd: S, span: StripSpan, strip: &mut [f64]) {
        let [left, right] = self.sides.each_ref().map(AlignedBuffer::as_ref);
        let (height, width) = (left.len() / self.terms.len(), span.skip + span.width);
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                for (column, &term) in self.terms.iter().enumerate() {
                    let others = &right[column * width + span.skip..][..span.width];
                    for row in 0..STRIP {
                        let code = left[column * height + span.top + row];
                        let strip_row = &mut strip[row * span.width..][..others.len()];
                        for i in 0..others.len() {
                            strip_row[i] += if others[i] == code { 0.0 } else { term };
                        }
                    }
                }
            },
        );
    }
}
