//! Bush's arrays: a row is a polynomial of degree below the strength, a column a point.

use super::field::Field;
use super::linear::LinearCode;

pub fn count_max_columns(levels: usize, strength: usize) -> usize {
    levels + 1 + usize::from(strength == 3 && levels.is_multiple_of(2))
}

/// The coset is the coefficient of degree `strength`. The columns past the field's points hold
/// the leading coefficient and, for even fields, the next one; they admit no cosets.
pub fn build_code(levels: usize, columns: usize, strength: usize) -> LinearCode {
    let field = Field::new(levels);
    let column = |point: usize| -> Vec<usize> {
        if point < levels {
            let powers = std::iter::successors(Some(1), |&p| Some(field.multiply(p, point)));
            return powers.take(strength + 1).collect();
        }
        let degree = strength - 1 - (point - levels);
        (0..=strength).map(|i| usize::from(i == degree)).collect()
    };
    LinearCode {
        dimension: strength,
        cosets: if columns <= levels { levels } else { 1 },
        columns: (0..columns).map(column).collect(),
        field,
    }
}
