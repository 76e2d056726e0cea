//! The functions that turn a strip of distances into kernel values.

use std::f64::consts::LOG2_E;

use bytemuck::{cast_slice, cast_slice_mut};
use pulp::Simd;

use super::run_with_simd;

/// A function of the layer's value v, with a rate a.
#[derive(Clone, Copy, Debug)]
pub enum Profile {
    /// a v
    Linear,
    /// √v
    Root,
    /// exp(−a v)
    Gaussian,
    /// exp(−a √v)
    Laplace,
    /// 1 / √(1 + a v)
    InverseMultiquadric,
    /// (1 + a v)³
    Cubic,
}

impl Profile {
    /// Whether the profile begins with a square root, which the layer computes.
    pub fn is_rooted(self) -> bool {
        matches!(self, Self::Root | Self::Laplace)
    }

    pub fn apply<S: Simd>(self, simd: S, rate: f64, strip: &mut [f64]) {
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                let (one, rates) = (simd.splat_f64s(1.0), simd.splat_f64s(rate));
                match self {
                    Self::Root => {}
                    Self::Gaussian | Self::Laplace => apply_exponential(simd, rate, strip),
                    Self::Linear => {
                        for value in strip {
                            *value *= rate;
                        }
                    }
                    Self::InverseMultiquadric => {
                        for value in cast_slice_mut::<_, S::f64s>(strip) {
                            *value =
                                compute_inverse_sqrt(simd, simd.mul_add_e_f64s(*value, rates, one));
                        }
                    }
                    Self::Cubic => {
                        for value in cast_slice_mut::<_, S::f64s>(strip) {
                            let base = simd.mul_add_e_f64s(*value, rates, one);
                            *value = simd.mul_f64s(base, simd.mul_f64s(base, base));
                        }
                    }
                }
            },
        );
    }
}

/// What the Stein kernel needs of each pair of rows x, y with scores s, t.
pub struct SteinTerms<'a> {
    /// ‖x − y‖²
    pub squares: &'a [f64],
    /// s·t
    pub scores: &'a [f64],
    /// (x − y)·(s − t)
    pub cross: &'a [f64],
    pub columns: usize,
}

/// Replaces the values of a Gaussian or inverse multiquadric kernel by its Stein kernel's.
pub fn apply_stein<S: Simd>(
    simd: S,
    profile: Profile,
    rate: f64,
    terms: SteinTerms,
    strip: &mut [f64],
) {
    run_with_simd(
        simd,
        #[inline(always)]
        move || {
            let values = cast_slice_mut::<_, S::f64s>(strip);
            let squares = &cast_slice::<_, S::f64s>(terms.squares)[..values.len()];
            let scores = &cast_slice::<_, S::f64s>(terms.scores)[..values.len()];
            let cross = &cast_slice::<_, S::f64s>(terms.cross)[..values.len()];
            let columns = simd.splat_f64s(terms.columns as f64);
            for i in 0..values.len() {
                let value = values[i];
                // For k = φ(‖x − y‖²), `slope` is −2φ′/φ and `curvature` is 2φ″/φ′.
                let (slope, curvature) = if let Profile::Gaussian = profile {
                    (simd.splat_f64s(2.0 * rate), simd.splat_f64s(-2.0 * rate))
                } else {
                    let slope = simd.mul_f64s(simd.mul_f64s(value, value), simd.splat_f64s(rate));
                    (slope, simd.mul_f64s(slope, simd.splat_f64s(-3.0)))
                };
                let inner = simd.add_f64s(cross[i], columns);
                let inner = simd.mul_add_e_f64s(curvature, squares[i], inner);
                values[i] = simd.mul_f64s(value, simd.mul_add_e_f64s(slope, inner, scores[i]));
            }
        },
    );
}

/// Replaces each v by exp(−rate v).
#[inline(always)]
fn apply_exponential<S: Simd>(simd: S, rate: f64, strip: &mut [f64]) {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = avx512::downcast_token(simd) {
        for values in cast_slice_mut(strip).as_chunks_mut().0 {
            avx512::apply_exp2(simd, values, -rate * LOG2_E);
        }
        return;
    }
    for values in cast_slice_mut(strip).as_chunks_mut().0 {
        apply_exp2(simd, values, -rate * LOG2_E);
    }
}

/// The Chebyshev-economised Taylor series of 2^x, accurate to 6e-16 for |x| ≤ ½.
const EXP2_COEFFICIENTS: [f64; 11] = [
    1.0,
    0.693_147_180_559_946_2,
    0.240_226_506_959_100_97,
    0.055_504_108_664_651_65,
    0.009_618_129_107_606_887,
    0.001_333_355_820_079_878,
    0.000_154_035_304_417_388_47,
    1.525_267_292_217_130_8e-5,
    1.321_544_258_642_944_6e-6,
    1.020_590_594_966_105e-7,
    7.072_586_214_560_621_6e-9,
];

/// Independent polynomial evaluations that are interleaved to hide latency.
const CHAINS: usize = 6;

/// 2^(factor × value), for products of at most 0. It is 0 below 2⁻¹⁰²¹.
#[inline(always)]
fn apply_exp2<S: Simd>(simd: S, values: &mut [S::f64s; CHAINS], factor: f64) {
    // Adding this rounds to an integer, and leaves it in the low mantissa bits.
    const ROUNDING_OFFSET: f64 = (3u64 << 51) as f64;
    let (factor, rounder) = (simd.splat_f64s(factor), simd.splat_f64s(ROUNDING_OFFSET));
    let (mut remainders, mut series) = (*values, [simd.splat_f64s(EXP2_COEFFICIENTS[10]); CHAINS]);
    for i in 0..CHAINS {
        values[i] = simd.mul_add_e_f64s(remainders[i], factor, rounder);
        remainders[i] =
            simd.mul_add_e_f64s(remainders[i], factor, simd.sub_f64s(rounder, values[i]));
    }
    for power in 0..10 {
        let coefficient = simd.splat_f64s(EXP2_COEFFICIENTS[9 - power]);
        for i in 0..CHAINS {
            series[i] = simd.mul_add_e_f64s(series[i], remainders[i], coefficient);
        }
    }
    for i in 0..CHAINS {
        let underflows = simd.less_than_f64s(values[i], simd.splat_f64s(ROUNDING_OFFSET - 1021.0));
        let mut exponent = [simd.transmute_u64s_f64s(values[i])];
        let lanes: &mut [u64] = cast_slice_mut(&mut exponent);
        for lane in 0..S::F64_LANES {
            lanes[lane] <<= 52;
        }
        let bits = simd.add_u64s(simd.transmute_u64s_f64s(series[i]), exponent[0]);
        values[i] = simd.select_f64s(
            underflows,
            simd.splat_f64s(0.0),
            simd.transmute_f64s_u64s(bits),
        );
    }
}

#[inline(always)]
pub(super) fn compute_sqrt<S: Simd>(simd: S, value: S::f64s) -> S::f64s {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = avx512::downcast_token(simd) {
        return bytemuck::cast(avx512::compute_sqrt(simd, bytemuck::cast(value)));
    }
    simd.sqrt_f64s(value)
}

/// Returns 1 / √`value`, for `value` ≥ 1.
#[inline(always)]
fn compute_inverse_sqrt<S: Simd>(simd: S, value: S::f64s) -> S::f64s {
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = avx512::downcast_token(simd) {
        return bytemuck::cast(avx512::compute_inverse_sqrt(simd, bytemuck::cast(value)));
    }
    simd.div_f64s(simd.splat_f64s(1.0), simd.sqrt_f64s(value))
}

/// AVX-512 has table lookup, scaling and root estimate instructions, which halve the work.
#[cfg(target_arch = "x86_64")]
mod avx512 {
    use std::any::Any;
    use std::arch::x86_64::{__m512d, _CMP_NLT_UQ};
    use std::f64::consts::LN_2;

    use bytemuck::cast;
    use pulp::Simd;
    use pulp::x86::V4;

    use super::super::{PANEL, STRIP};

    /// With twice the registers, more chains fit. A strip must hold whole sets of them.
    const CHAINS: usize = 9;
    const _: () = assert!((STRIP * PANEL).is_multiple_of(8 * CHAINS));

    #[inline(always)]
    pub fn downcast_token<S: Simd>(simd: S) -> Option<V4> {
        if S::F64_LANES < 8 {
            return None;
        }
        (&simd as &dyn Any).downcast_ref().copied()
    }

    /// 2^(i/16), from the Taylor series.
    const SIXTEENTHS: [[f64; 8]; 2] = {
        let mut table = [[0.0; 8]; 2];
        let mut entry = 0;
        while entry < 16 {
            let (mut value, mut power) = (1.0, 20);
            while power > 0 {
                value = 1.0 + value * (LN_2 * entry as f64 / 16.0) / power as f64;
                power -= 1;
            }
            table[entry / 8][entry % 8] = value;
            entry += 1;
        }
        table
    };

    /// The Taylor series of 2^x, good to 5e-16 for |x| ≤ 1/32.
    const SERIES: [f64; 7] = {
        let mut terms = [1.0; 7];
        let mut power = 1;
        while power < 7 {
            terms[power] = terms[power - 1] * LN_2 / power as f64;
            power += 1;
        }
        terms
    };

    /// 2^(factor × value), for products of at most 0. It is 0 below 2⁻¹⁰²¹.
    #[inline(always)]
    pub fn apply_exp2(simd: V4, values: &mut [__m512d; CHAINS], factor: f64) {
        // Adding this rounds to sixteenths, and leaves their number in the lowest bits.
        const ROUNDING_OFFSET: f64 = (3u64 << 47) as f64;
        let f = simd.avx512f;
        let (factor, rounder) = (f._mm512_set1_pd(factor), f._mm512_set1_pd(ROUNDING_OFFSET));
        let (mut remainders, mut series) = (*values, [f._mm512_set1_pd(SERIES[6]); CHAINS]);
        for i in 0..CHAINS {
            // Unfused, this leaves work to the adders: the multipliers bound the speed.
            let power = f._mm512_mul_pd(values[i], factor);
            values[i] = f._mm512_add_pd(power, rounder);
            remainders[i] = f._mm512_sub_pd(power, f._mm512_sub_pd(values[i], rounder));
        }
        for power in 0..6 {
            let coefficient = f._mm512_set1_pd(SERIES[5 - power]);
            for i in 0..CHAINS {
                series[i] = f._mm512_fmadd_pd(series[i], remainders[i], coefficient);
            }
        }
        for i in 0..CHAINS {
            let [low, high] = cast(SIXTEENTHS);
            let entry = f._mm512_permutex2var_pd(low, cast(values[i]), high);
            let rounded = f._mm512_sub_pd(values[i], rounder);
            let normal = f._mm512_cmp_pd_mask::<_CMP_NLT_UQ>(rounded, f._mm512_set1_pd(-1021.0));
            let mantissa = f._mm512_mul_pd(series[i], entry);
            values[i] = f._mm512_maskz_scalef_pd(normal, mantissa, rounded);
        }
    }

    /// Returns √`value`: a 14-bit estimate, refined twice.
    #[inline(always)]
    pub fn compute_sqrt(simd: V4, value: __m512d) -> __m512d {
        let f = simd.avx512f;
        let half = f._mm512_set1_pd(0.5);
        let inverse =
            f._mm512_rsqrt14_pd(f._mm512_max_pd(f._mm512_set1_pd(f64::MIN_POSITIVE), value));
        let (root, step) = (
            f._mm512_mul_pd(value, inverse),
            f._mm512_mul_pd(half, inverse),
        );
        let error = f._mm512_fnmadd_pd(root, step, half);
        let (root, step) = (
            f._mm512_fmadd_pd(root, error, root),
            f._mm512_fmadd_pd(step, error, step),
        );
        f._mm512_fmadd_pd(f._mm512_fnmadd_pd(root, root, value), step, root)
    }

    /// Returns 1 / √`value`: a 14-bit estimate times the series of (1 − error)^−½.
    #[inline(always)]
    pub fn compute_inverse_sqrt(simd: V4, value: __m512d) -> __m512d {
        let f = simd.avx512f;
        let estimate = f._mm512_rsqrt14_pd(value);
        let error = f._mm512_fnmadd_pd(
            f._mm512_mul_pd(value, estimate),
            estimate,
            f._mm512_set1_pd(1.0),
        );
        let series = f._mm512_fmadd_pd(error, f._mm512_set1_pd(0.3125), f._mm512_set1_pd(0.375));
        let series = f._mm512_fmadd_pd(error, series, f._mm512_set1_pd(0.5));
        f._mm512_fmadd_pd(f._mm512_mul_pd(estimate, error), series, estimate)
    }
}
