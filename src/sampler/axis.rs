//! The map from a coordinate of the unit cube to a rank and a weight.

use crate::error::Result;
use crate::random::floor_index;
use crate::require;

/// Consecutive `rows` that receive `fraction` of the points. With `stretch` 0 the points are
/// uniform; towards 1 they concentrate at both ends, where the extreme rows are.
#[derive(Clone, Copy, Debug)]
pub struct Stratum {
    pub rows: usize,
    pub fraction: f64,
    pub stretch: f64,
}

#[derive(Clone, Copy, Debug)]
struct AxisSegment {
    uniform_start: f64,
    uniform_scale: f64,
    rank_start: f64,
    rank_width: f64,
    stretch: f64,
}

/// An increasing map of (0, 1) onto itself. Its derivative is the weight, so any choice of
/// strata leaves the estimate unbiased.
#[derive(Clone, Debug)]
pub struct Axis {
    segments: Vec<AxisSegment>,
    rows: usize,
}

impl Axis {
    pub fn new(strata: &[Stratum]) -> Result<Self> {
        let is_valid =
            |s: &Stratum| s.rows > 0 && s.fraction > 0.0 && (0.0..=1.0).contains(&s.stretch);
        require!(
            strata.iter().all(is_valid) && strata.iter().map(|s| s.fraction).sum::<f64>() == 1.0,
            "strata need rows > 0, 0 <= stretch <= 1, and positive fractions that sum to 1"
        );
        let rows: usize = strata.iter().map(|stratum| stratum.rows).sum();
        let (mut fraction_before, mut rows_before) = (0.0, 0);
        let segments = strata.iter().map(|stratum| {
            let segment = AxisSegment {
                uniform_start: fraction_before,
                uniform_scale: 1.0 / stratum.fraction,
                rank_start: rows_before as f64 / rows as f64,
                rank_width: stratum.rows as f64 / rows as f64,
                stretch: stratum.stretch,
            };
            fraction_before += stratum.fraction;
            rows_before += stratum.rows;
            segment
        });
        let segments = segments.collect();
        Ok(Self { segments, rows })
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Maps `uniforms` to `ranks` below `available_rows`, and multiplies `weights` by the Jacobian.
    #[inline(always)]
    pub fn map_to_ranks(
        &self,
        uniforms: &[f64],
        available_rows: usize,
        ranks: &mut [usize],
        weights: &mut [f64],
    ) {
        for (index, segment) in self.segments.iter().enumerate() {
            let end = self
                .segments
                .get(index + 1)
                .map_or(1.0, |next| next.uniform_start);
            for ((&uniform, rank), weight) in uniforms.iter().zip(&mut *ranks).zip(&mut *weights) {
                let inside = (segment.uniform_start <= uniform) & (uniform < end);
                let t = ((uniform - segment.uniform_start) * segment.uniform_scale).clamp(0.0, 1.0);
                let (linear, cubic) = (1.0 - segment.stretch, segment.stretch * t);
                let warped = t * (linear + cubic * (3.0 - 2.0 * t));
                let slope = linear + 6.0 * cubic * (1.0 - t);
                let position =
                    (segment.rank_start + segment.rank_width * warped) * available_rows as f64;
                let candidate = floor_index(position).min(available_rows - 1);
                *rank = if inside { candidate } else { *rank };
                let factor = slope * segment.rank_width * segment.uniform_scale;
                *weight *= if inside { factor } else { 1.0 };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_gets_the_same_total_weight() {
        let stratum = |rows, fraction, stretch| Stratum {
            rows,
            fraction,
            stretch,
        };
        let strata = [
            stratum(1, 0.125, 1.0),
            stratum(7, 0.75, 0.3),
            stratum(2, 0.125, 0.0),
        ];
        let len = 1 << 18;
        let uniforms: Vec<_> = (0..len).map(|i| (i as f64 + 0.5) / len as f64).collect();
        for available_rows in [10, 9] {
            let (mut ranks, mut weights) = (vec![0; len], vec![1.0; len]);
            Axis::new(&strata).unwrap().map_to_ranks(
                &uniforms,
                available_rows,
                &mut ranks,
                &mut weights,
            );
            let mut totals = vec![0.0; available_rows];
            ranks
                .iter()
                .zip(&weights)
                .for_each(|(&rank, weight)| totals[rank] += weight);
            // The midpoint rule misplaces at most one point at each edge of a row.
            assert!(
                totals
                    .iter()
                    .all(|total| (total - len as f64 / available_rows as f64).abs() < 2.5)
            );
        }
    }
}
