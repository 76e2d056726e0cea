//! Arithmetic on levels: finite fields, and the integers modulo any number.

/// The largest field that needs tables. An array over it has 2⁴⁰ rows or more.
pub const MAX_TABULATED: usize = 1 << 20;

/// Each prime factor of `number` with its full power, by increasing prime.
pub fn factorize(mut number: usize) -> Vec<(usize, usize)> {
    let mut factors = Vec::new();
    let mut prime = 2;
    while number > 1 {
        if prime * prime > number {
            prime = number;
        }
        let mut power = 1;
        while number.is_multiple_of(prime) {
            (number, power) = (number / prime, power * prime);
        }
        if power > 1 {
            factors.push((prime, power));
        }
        prime += 1;
    }
    factors
}

pub enum Field {
    /// A true field only if the modulus is prime. The constructions that take any modulus never
    /// rely on division.
    Modular(usize),
    /// Polynomials over a prime field, written as numbers in that base.
    Extension {
        logarithms: Vec<u32>,
        /// Two periods of the powers of x, so that sums of logarithms need no reduction.
        powers: Vec<u32>,
        /// One plus each of `powers`.
        successors: Vec<u32>,
    },
}

impl Field {
    /// GF(`size`) for a prime power, else the integers modulo `size`.
    pub fn new(size: usize) -> Self {
        let prime = match factorize(size)[..] {
            [(prime, _)] if prime < size => prime,
            _ => return Self::Modular(size),
        };
        let period = (1..size)
            .filter(|tail| tail % prime != 0)
            .map(|tail| list_powers_of_x(prime, size, tail))
            .find(|powers| powers.len() == size - 1)
            .expect("every finite field has a primitive polynomial");
        let mut logarithms = vec![0; size];
        for (exponent, &power) in (0..).zip(&period) {
            logarithms[power as usize] = exponent;
        }
        let (powers, prime) = (period.repeat(2), prime as u32);
        let successor = |power: &u32| power - power % prime + (power + 1) % prime;
        Self::Extension {
            logarithms,
            successors: powers.iter().map(successor).collect(),
            powers,
        }
    }

    #[inline(always)]
    pub fn size(&self) -> usize {
        match self {
            Self::Modular(size) => *size,
            Self::Extension { logarithms, .. } => logarithms.len(),
        }
    }

    #[inline(always)]
    pub fn add(&self, a: usize, b: usize) -> usize {
        match self {
            Self::Modular(size) => (a + b).min((a + b).wrapping_sub(*size)),
            _ if a == 0 || b == 0 || self.size().is_power_of_two() => a ^ b,
            Self::Extension {
                logarithms,
                successors,
                ..
            } => {
                let ratio = logarithms[b] as usize + self.size() - 1 - logarithms[a] as usize;
                self.multiply(a, successors[ratio] as usize)
            }
        }
    }

    #[inline(always)]
    pub fn multiply(&self, a: usize, b: usize) -> usize {
        match self {
            _ if a <= 1 || b <= 1 => a * b,
            Self::Modular(size) => a * b % size,
            Self::Extension {
                logarithms, powers, ..
            } => powers[(logarithms[a] + logarithms[b]) as usize] as usize,
        }
    }
}

/// One period of 1, x, x², … where the power of x that reaches `size` equals `tail`.
fn list_powers_of_x(prime: usize, size: usize, tail: usize) -> Vec<u32> {
    let mut powers = Vec::new();
    let mut power = 1;
    while power != 1 || powers.is_empty() {
        powers.push(power as u32);
        let (carry, shifted) = (power * prime / size, power * prime % size);
        power = if prime == 2 {
            shifted ^ (carry * tail)
        } else {
            let digit_weights = std::iter::successors(Some(1), |weight| Some(weight * prime));
            let digit = |weight| (shifted / weight + carry * (tail / weight)) % prime * weight;
            digit_weights
                .take_while(|&weight| weight < size)
                .map(digit)
                .sum()
        };
    }
    powers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn field_axioms_hold() {
        for size in [2, 3, 4, 7, 8, 9, 16, 25, 27, 49, 81] {
            let field = Field::new(size);
            for a in 0..size {
                let inverses = (0..size).filter(|&b| field.multiply(a, b) == 1).count();
                assert_eq!(inverses, usize::from(a > 0));
                assert_eq!((0..size).filter(|&b| field.add(a, b) == 0).count(), 1);
                for (b, c) in (0..size * size).map(|pair| (pair / size, pair % size)) {
                    let sum = field.add(b, c);
                    assert_eq!(field.add(a, sum), field.add(field.add(a, b), c));
                    let products = field.add(field.multiply(a, b), field.multiply(a, c));
                    assert_eq!(field.multiply(a, sum), products);
                }
            }
        }
    }
}
