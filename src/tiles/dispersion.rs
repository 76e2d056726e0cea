//! The sums that give a sample's mean and total variance, in one pass.

use pulp::{Arch, Simd, WithSimd};
use rayon::prelude::*;

use super::points::{Points, subtract_centre};
use super::run_with_simd;
use crate::error::Result;
use crate::memory::{allocate_filled, try_par_collect, try_to_vec};
use crate::parallel::CancellationToken;
use crate::require;

/// Sums of the rows' deviations from a centre.
pub struct Dispersion {
    pub sums: Vec<f64>,
    /// The sum and the maximum of the squared norms.
    pub squares: f64,
    pub largest: f64,
}

impl Dispersion {
    fn new(columns: usize) -> Result<Self> {
        Ok(Self {
            sums: allocate_filled(0.0, columns)?,
            squares: 0.0,
            largest: 0.0,
        })
    }

    #[inline(always)]
    fn add(&mut self, terms: &[f64], squares: f64, largest: f64) {
        let sums = &mut self.sums[..terms.len()];
        for column in 0..terms.len() {
            sums[column] += terms[column];
        }
        self.squares += squares;
        self.largest = self.largest.max(largest);
    }
}

pub fn compute_dispersion(
    points: &Points,
    centre: &[f64],
    arch: Arch,
    token: &CancellationToken,
) -> Result<Dispersion> {
    require!(
        centre.len() == points.columns,
        "centre needs {} entries, one per column, got {}",
        points.columns,
        centre.len()
    );
    arch.dispatch(DispersionPass(points, centre, token))
}

struct DispersionPass<'a>(&'a Points<'a>, &'a [f64], &'a CancellationToken);

impl WithSimd for DispersionPass<'_> {
    type Output = Result<Dispersion>;

    fn with_simd<S: Simd>(self, simd: S) -> Result<Dispersion> {
        let Self(points, centre, token) = self;
        let chunk_rows = ((1 << 16) / points.columns).max(256);
        let partials = (0..points.rows.div_ceil(chunk_rows))
            .into_par_iter()
            .map(|chunk| {
                let (mut partial, mut values) =
                    (Dispersion::new(centre.len())?, try_to_vec(centre)?);
                run_with_simd(
                    simd,
                    #[inline(always)]
                    || {
                        for row in chunk * chunk_rows..points.rows.min((chunk + 1) * chunk_rows) {
                            points.load(simd, row, &mut values);
                            let square = subtract_centre(simd, &mut values, centre);
                            partial.add(&values, square, square);
                        }
                    },
                );
                token.check().map(|()| partial)
            });
        let mut total = Dispersion::new(centre.len())?;
        for partial in try_par_collect(partials)? {
            let partial = partial?;
            total.add(&partial.sums, partial.squares, partial.largest);
        }
        Ok(total)
    }
}
