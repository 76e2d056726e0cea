//! The distance between two rows, one pair at a time.

use super::{Buffers, Kernel};
use crate::error::Result;
use crate::matrix::{Matrix, Real};
use crate::memory::resize;
use crate::parallel::CancellationToken;
use crate::sampler::TupleBatch;
use crate::simd::{prefetch, run_vectorized};

#[derive(Clone, Copy, Debug)]
pub enum Metric {
    Cityblock,
    Cosine,
    Euclidean,
    SquaredEuclidean,
}

pub struct Distance<'a, T> {
    pub metric: Metric,
    pub points: Matrix<'a, T>,
    /// If given, pairs with different labels have the value 0.
    pub labels: Option<&'a [i64]>,
}

const LANES: usize = 16;
const PREFETCH_DISTANCE: usize = 8;

#[inline(always)]
fn sum_terms<T: Real>(a: &[T], b: &[T], term: impl Fn(f64, f64) -> f64) -> f64 {
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sum = 0.0;
    if !a_blocks.is_empty() {
        let mut lanes = [0.0; LANES];
        for (a, b) in a_blocks.iter().zip(b_blocks) {
            for lane in 0..LANES {
                lanes[lane] += term(a[lane].into(), b[lane].into());
            }
        }
        sum = lanes.iter().sum();
    }
    a_rest
        .iter()
        .zip(b_rest)
        .fold(sum, |sum, (&a, &b)| sum + term(a.into(), b.into()))
}

/// Returns Σ (factor × `entry(a[i], b[i])`)² and the factor, which is 1 unless the squares would
/// overflow or underflow.
#[inline(always)]
fn compute_squared_norm<T: Real>(a: &[T], b: &[T], entry: impl Fn(f64, f64) -> f64) -> (f64, f64) {
    let square = sum_terms(a, b, |a, b| entry(a, b).powi(2));
    if (1e-280..1e280).contains(&square) {
        return (square, 1.0);
    }
    let factor = 2f64.powi(if square < 1.0 { 600 } else { -600 });
    (
        sum_terms(a, b, |a, b| (entry(a, b) * factor).powi(2)),
        factor,
    )
}

impl Metric {
    #[inline(always)]
    fn compute_distance<T: Real>(self, a: &[T], b: &[T]) -> f64 {
        match self {
            Self::Cityblock => sum_terms(a, b, |a, b| (a - b).abs()),
            Self::Cosine => {
                // Half the squared distance of the unit vectors stays accurate at small angles.
                let (a_square, a_factor) = compute_squared_norm(a, a, |a, _| a);
                let (b_square, b_factor) = compute_squared_norm(b, b, |b, _| b);
                let (a_scale, b_scale) = (a_square.sqrt().recip(), b_square.sqrt().recip());
                let difference = |a: f64, b: f64| a * a_factor * a_scale - b * b_factor * b_scale;
                0.5 * sum_terms(a, b, |a, b| difference(a, b).powi(2))
            }
            Self::Euclidean => match compute_squared_norm(a, b, |a, b| a - b) {
                (square, 1.0) => square.sqrt(),
                (square, factor) => square.sqrt() / factor,
            },
            Self::SquaredEuclidean => sum_terms(a, b, |a, b| (a - b) * (a - b)),
        }
    }
}

impl<T: Real> Kernel for Distance<'_, T> {
    fn evaluate(
        &self,
        tuples: &TupleBatch,
        buffers: &mut Buffers,
        _: &CancellationToken,
    ) -> Result<()> {
        resize(&mut buffers.values, tuples.len(), 0.0)?;
        let (first, second) = (tuples.slot(0), tuples.slot(1));
        run_vectorized(
            #[inline(always)]
            || {
                for (i, value) in buffers.values.iter_mut().enumerate() {
                    let prefetched = (i + PREFETCH_DISTANCE).min(first.len() - 1);
                    prefetch(self.points.row(first[prefetched]).as_ptr());
                    prefetch(self.points.row(second[prefetched]).as_ptr());
                    let (a, b) = (first[i], second[i]);
                    *value = match self.labels {
                        Some(labels) if labels[a] != labels[b] => 0.0,
                        _ => self
                            .metric
                            .compute_distance(self.points.row(a), self.points.row(b)),
                    };
                }
            },
        );
        Ok(())
    }
}
