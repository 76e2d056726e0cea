//! Rao–Hamming arrays of strength 2: the columns are points of a projective space.

use super::field::Field;
use super::linear::LinearCode;

/// Returns the minimum dimension whose projective space has at least `columns` points.
pub fn compute_dimension(levels: usize, columns: usize) -> usize {
    let points = std::iter::successors(Some(0usize), |points| {
        Some(points.saturating_mul(levels).saturating_add(1))
    });
    points.take_while(|&points| points < columns).count()
}

pub fn build_code(levels: usize, columns: usize) -> LinearCode {
    let dimension = compute_dimension(levels, columns);
    // Each point is scaled so that its first non-zero coordinate is 1.
    let points = (0..dimension).flat_map(|leading| {
        (0..levels.pow((dimension - 1 - leading) as u32)).map(move |mut remainder| {
            let mut point = vec![0; dimension];
            point[leading] = 1;
            for coordinate in &mut point[leading + 1..] {
                (*coordinate, remainder) = (remainder % levels, remainder / levels);
            }
            point
        })
    });
    LinearCode {
        field: Field::new(levels),
        dimension,
        cosets: 1,
        columns: points.take(columns).collect(),
    }
}
