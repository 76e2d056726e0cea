//! Linear codes as arrays, and the choice among their constructions.

use super::field::{Field, MAX_TABULATED, factorize};
use super::{bush, modular, rao_hamming};

/// An array whose entry is the inner product of a row's digits with a column's coefficients.
pub struct LinearCode {
    pub field: Field,
    /// The digits of a row, not counting the last, which names its coset.
    pub dimension: usize,
    /// How many translates there are in which no two rows agree in `strength + 1` columns.
    pub cosets: usize,
    pub columns: Vec<Vec<usize>>,
}

impl LinearCode {
    pub fn compute_entry(&self, column: usize, digits: &[usize]) -> usize {
        let terms = digits.iter().zip(&self.columns[column]);
        terms.fold(0, |sum, (&digit, &coefficient)| {
            self.field.add(sum, self.field.multiply(digit, coefficient))
        })
    }

    /// Writes the entries of `column` as the first digit, 0 in `digits`, counts up from `first`.
    pub fn fill_run(&self, column: usize, digits: &[usize], first: usize, out: &mut [usize]) {
        let (base, slope) = (self.compute_entry(column, digits), self.columns[column][0]);
        if slope == 0 {
            return out.fill(base);
        }
        for (digit, level) in (first..).zip(out) {
            *level = self.field.add(base, self.field.multiply(digit, slope));
        }
    }
}

#[derive(Clone, Copy)]
enum CodeKind {
    Repeated,
    ZeroSum,
    Bush,
    RaoHamming,
}

/// A code that is chosen but not yet built.
pub struct Construction {
    kind: CodeKind,
    levels: usize,
    columns: usize,
    dimension: usize,
}

impl Construction {
    /// The codes whose product has this strength, which is below `columns`. The largest is first.
    pub fn choose_factors(
        levels: usize,
        columns: usize,
        strength: usize,
        copies: u64,
    ) -> Option<Vec<Self>> {
        let construct = |kind, levels, dimension| Self {
            kind,
            levels,
            columns,
            dimension,
        };
        if strength == columns - 1 {
            return Some(vec![construct(CodeKind::ZeroSum, levels, strength)]);
        }
        let mut powers = factorize(levels);
        powers.sort_by_key(|&(_, power)| std::cmp::Reverse(power));
        let is_supported =
            |&(prime, power): &(usize, usize)| prime == power || power <= MAX_TABULATED;
        if strength == 1 {
            let fields_help = copies > modular::count_repetition_cosets(levels, columns) as u64
                && powers.iter().all(|p| is_supported(p) && p.1 >= columns);
            if !fields_help {
                return Some(vec![construct(CodeKind::Repeated, levels, 1)]);
            }
        }
        let choose = |factor: &(usize, usize)| {
            let power = factor.1;
            is_supported(factor).then(|| {
                if columns <= bush::count_max_columns(power, strength) {
                    construct(CodeKind::Bush, power, strength)
                } else if strength == 2 {
                    let dimension = rao_hamming::compute_dimension(power, columns);
                    construct(CodeKind::RaoHamming, power, dimension)
                } else {
                    construct(CodeKind::ZeroSum, power, columns - 1)
                }
            })
        };
        powers.iter().map(choose).collect()
    }

    pub fn rows(&self) -> Option<u64> {
        (self.levels as u64).checked_pow(self.dimension.try_into().ok()?)
    }

    /// A bound on what `build_code` allocates: each column's coefficients, and the field's tables.
    pub fn bytes(&self) -> usize {
        let tabulated = matches!(self.kind, CodeKind::Bush | CodeKind::RaoHamming)
            && self.levels <= MAX_TABULATED;
        self.columns * (16 * self.dimension + 96) + usize::from(tabulated) * 32 * self.levels
    }

    pub fn build_code(&self) -> LinearCode {
        match self.kind {
            CodeKind::Repeated => modular::build_repetition_code(self.levels, self.columns),
            CodeKind::ZeroSum => modular::build_zero_sum_code(self.levels, self.columns),
            CodeKind::Bush => bush::build_code(self.levels, self.columns, self.dimension),
            CodeKind::RaoHamming => rao_hamming::build_code(self.levels, self.columns),
        }
    }
}
