//! Orders and groups of similar rows.

pub mod column;
mod kmeans;
mod project;
mod tree;

pub use kmeans::fit_kmeans;
pub use project::{COMPONENTS, project_rows};
pub use tree::{MAX_TREE_COLUMNS, order_by_tree};

use crate::error::Result;
use crate::matrix::{Matrix, Real};
use crate::require;

/// Returns the first row of `group` when `rows` are split into `groups` runs, longer runs first.
#[inline(always)]
pub fn compute_group_start(rows: usize, groups: usize, group: usize) -> usize {
    group * (rows / groups) + group.min(rows % groups)
}

/// One coordinate to compare rows on: `(value of the column − centre) × factor`.
#[derive(Clone, Copy, Debug)]
pub struct ScaledColumn {
    pub column: usize,
    pub centre: f64,
    pub factor: f64,
}

impl ScaledColumn {
    #[inline(always)]
    fn extract_coordinate<T: Real>(&self, row: &[T]) -> f32 {
        standardise_value(row[self.column].into(), self.centre, self.factor)
    }
}

/// Standardises `value` to `f32`, which suffices for grouping. Clamping keeps squares finite.
#[inline(always)]
fn standardise_value(value: f64, centre: f64, factor: f64) -> f32 {
    const MAX_COORDINATE: f64 = 1e15;
    ((value - centre) * factor).clamp(-MAX_COORDINATE, MAX_COORDINATE) as f32
}

fn validate_partition<T>(
    points: Matrix<'_, T>,
    features: &[ScaledColumn],
    groups: usize,
) -> Result<()> {
    require!(
        !features.is_empty()
            && features
                .iter()
                .all(|feature| feature.column < points.columns()),
        "features must name at least one of the {} columns",
        points.columns()
    );
    require!(
        u32::try_from(points.rows()).is_ok(),
        "a sample with several columns may have at most {} rows; split it into blocks",
        u32::MAX
    );
    require!(
        (1..=points.rows()).contains(&groups),
        "groups must be between 1 and the number of rows ({}), got {groups}",
        points.rows()
    );
    Ok(())
}
