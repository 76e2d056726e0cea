//! The two constructions that work for any number of levels.

use super::field::Field;
use super::linear::LinearCode;

/// Coset `c` adds `c·j` to column `j`, and two cosets differ in every column until that wraps.
pub fn count_repetition_cosets(levels: usize, columns: usize) -> usize {
    (levels - 1) / (columns - 1) + 1
}

/// Builds the code of strength 1: one column, repeated.
pub fn build_repetition_code(levels: usize, columns: usize) -> LinearCode {
    LinearCode {
        field: Field::Modular(levels),
        dimension: 1,
        cosets: count_repetition_cosets(levels, columns),
        columns: (0..columns).map(|j| vec![1, j % levels]).collect(),
    }
}

/// Builds the code of strength `columns − 1`, whose rows sum to the index of their coset.
pub fn build_zero_sum_code(levels: usize, columns: usize) -> LinearCode {
    let dimension = columns - 1;
    let coefficient = |column, digit| match column {
        _ if column == digit => 1,
        _ if column == dimension => levels - 1,
        _ => 0,
    };
    let column = |column| (0..columns).map(|i| coefficient(column, i)).collect();
    LinearCode {
        field: Field::Modular(levels),
        dimension,
        cosets: levels,
        columns: (0..columns).map(column).collect(),
    }
}
