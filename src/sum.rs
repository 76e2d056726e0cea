//! Sums that do not depend on the order of their terms.

/// An exact sum of floats, kept as non-overlapping partials (Shewchuk's expansion).
///
/// Each chunk of work adds its subtotal. Nothing is rounded until `value`, so the result does not
/// depend on how chunks were distributed over threads or machines.
#[derive(Clone, Debug, Default)]
pub struct ExactSum {
    partials: Vec<f64>,
}

impl ExactSum {
    pub fn add(&mut self, mut term: f64) {
        let mut retained_count = 0;
        for i in 0..self.partials.len() {
            let other = self.partials[i];
            let total = term + other;
            let absorbed = total - term;
            let error = (term - (total - absorbed)) + (other - absorbed);
            if error != 0.0 && total.is_finite() {
                self.partials[retained_count] = error;
                retained_count += 1;
            }
            term = total;
        }
        self.partials.truncate(retained_count);
        self.partials.push(term);
    }

    pub fn merge(&mut self, other: &Self) {
        other.partials.iter().for_each(|&term| self.add(term));
    }

    /// Floats whose exact sum is this sum, smallest first.
    pub fn partials(&self) -> &[f64] {
        &self.partials
    }

    /// The sum, correctly rounded.
    pub fn value(&self) -> f64 {
        let mut remaining = self.partials.iter().rev().copied();
        let mut total = remaining.next().unwrap_or(0.0);
        while let Some(term) = remaining.next() {
            let rounded = total + term;
            let error = term - (rounded - total);
            total = rounded;
            if error != 0.0 {
                // A tie was rounded to even, but the terms below it break the tie.
                let rounds_away = remaining
                    .next()
                    .is_some_and(|next| (next < 0.0) == (error < 0.0));
                if rounds_away && (total + 2.0 * error) - total == 2.0 * error {
                    total += 2.0 * error;
                }
                break;
            }
        }
        total
    }
}

/// Sums `terms` with Neumaier's compensation, so the error does not grow with their number.
pub fn sum_compensated(terms: impl Iterator<Item = f64>) -> f64 {
    let (sum, compensation) = terms.fold((0.0, 0.0), |(sum, compensation): (f64, f64), term| {
        let total = sum + term;
        let absorbed = total - sum;
        (
            total,
            compensation + ((sum - (total - absorbed)) + (term - absorbed)),
        )
    });
    if sum.is_finite() {
        sum + compensation
    } else {
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum_exactly(terms: &[f64]) -> f64 {
        let mut total = ExactSum::default();
        terms.iter().for_each(|&term| total.add(term));
        total.value()
    }

    #[test]
    fn exact_sum_is_unaffected_by_cancellation() {
        assert_eq!(sum_exactly(&[1e100, 1.0, -1e100, 1e-100]), 1.0);
        assert_eq!(sum_exactly(&vec![0.1; 1_000_000]), 100_000.0);
    }

    #[test]
    fn compensation_keeps_small_terms() {
        assert_eq!(sum_compensated([1.0, 1e100, 1.0, -1e100].into_iter()), 2.0);
        assert_eq!(sum_compensated([f64::MAX; 2].into_iter()), f64::INFINITY);
    }

    #[test]
    fn small_terms_break_ties() {
        let half = f64::EPSILON / 2.0;
        assert_eq!(sum_exactly(&[1.0, half, 1e-60]), 1.0 + f64::EPSILON);
        assert_eq!(sum_exactly(&[1.0, half, -1e-60]), 1.0);
    }

    #[test]
    fn overflow_gives_a_non_finite_sum() {
        assert!(!sum_exactly(&[f64::MAX, f64::MAX, 1.0]).is_finite());
    }
}
