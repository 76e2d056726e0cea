//! Elementary functions without branches or calls, so that loops over them vectorise.

use std::f64::consts::LOG2_E;

use pulp::Simd;

/// `a * b + c`, fused where the level has the instruction. Elsewhere `mul_add` is a slow call.
#[inline(always)]
pub fn multiply_add<S: Simd>(a: f64, b: f64, c: f64) -> f64 {
    if size_of::<S::f64s>() > size_of::<f64>() {
        a.mul_add(b, c)
    } else {
        a * b + c
    }
}

/// Evaluates the polynomial at `x`; `coefficients` start with the constant term. The higher terms
/// form four independent Horner chains, to hide the latency of multiplication.
#[inline(always)]
fn evaluate_polynomial<S: Simd, const N: usize>(x: f64, coefficients: [f64; N]) -> f64 {
    let (square, higher) = (x * x, &coefficients[2..]);
    let mut chains = [0.0; 4];
    for power in (0..N - 2).rev() {
        let chain = &mut chains[power % 4];
        *chain = match power + 4 < N - 2 {
            true => multiply_add::<S>(*chain, square * square, higher[power]),
            false => higher[power],
        };
    }
    let [a, b, c, d] = chains;
    let higher = multiply_add::<S>(
        multiply_add::<S>(d, x, c),
        square,
        multiply_add::<S>(b, x, a),
    );
    multiply_add::<S>(
        multiply_add::<S>(higher, x, coefficients[1]),
        x,
        coefficients[0],
    )
}

/// `exp(x)` for `x ≤ 0`, with a relative error under 1e-15. It is 0 below −708.
#[inline(always)]
pub fn exp_nonpositive<S: Simd>(x: f64) -> f64 {
    const ROUNDING_OFFSET: f64 = (3u64 << 51) as f64;
    const LN_2_HIGH: f64 = f64::from_bits(0x3fe6_2e42_fee0_0000);
    const LN_2_LOW: f64 = 1.908_214_929_270_587_7e-10;
    const TAYLOR: [f64; 13] = {
        let mut terms = [1.0; 13];
        let mut power = 1;
        while power < 13 {
            terms[power] = terms[power - 1] / power as f64;
            power += 1;
        }
        terms
    };
    let shifted = multiply_add::<S>(x, LOG2_E, ROUNDING_OFFSET);
    let exponent = shifted - ROUNDING_OFFSET;
    let remainder = multiply_add::<S>(
        exponent,
        -LN_2_LOW,
        multiply_add::<S>(exponent, -LN_2_HIGH, x),
    );
    let mantissa = evaluate_polynomial::<S, 13>(remainder, TAYLOR);
    let value = f64::from_bits(mantissa.to_bits().wrapping_add(shifted.to_bits() << 52));
    if x < -708.0 { 0.0 } else { value }
}

/// `ln(1 + exp(x))`, with a relative error under 2e-15.
#[inline(always)]
pub fn softplus<S: Simd>(x: f64) -> f64 {
    const ATANH: [f64; 16] = {
        let mut terms = [0.0; 16];
        let mut power = 0;
        while power < 16 {
            terms[power] = 2.0 / (2 * power + 1) as f64;
            power += 1;
        }
        terms
    };
    // ln(1 + y) = 2 atanh(y / (2 + y)), and y ≤ 1 keeps the argument under a third.
    let exponential = exp_nonpositive::<S>(-x.abs());
    let ratio = exponential / (2.0 + exponential);
    let linear = if x > 0.0 { x } else { 0.0 };
    multiply_add::<S>(
        ratio,
        evaluate_polynomial::<S, 16>(ratio * ratio, ATANH),
        linear,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    struct AccuracyCheck;

    impl pulp::WithSimd for AccuracyCheck {
        type Output = ();

        fn with_simd<S: Simd>(self, _: S) {
            for step in 0..=70_000 {
                let x = -f64::from(step) * 0.0101;
                assert!((exp_nonpositive::<S>(x) / x.exp() - 1.0).abs() < 1e-15);
                assert!((softplus::<S>(x) / x.exp().ln_1p() - 1.0).abs() < 2e-15);
                assert!((softplus::<S>(-x) / (x.exp().ln_1p() - x) - 1.0).abs() < 2e-15);
            }
            assert_eq!(exp_nonpositive::<S>(-1e300), 0.0);
            assert_eq!(exp_nonpositive::<S>(f64::NEG_INFINITY), 0.0);
        }
    }

    #[test]
    fn every_level_matches_the_standard_library() {
        crate::simd::list_levels().for_each(|(_, arch)| arch.dispatch(AccuracyCheck));
    }
}
