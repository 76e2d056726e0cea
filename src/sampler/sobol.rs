//! Sobol′ points with 64 digits, and their nested uniform scrambling.
//!
//! Points are kept with their digits reversed, the most significant in the lowest bit. There a
//! product or a sum changes each digit as a function of the digits before it, which is what
//! Owen's scrambling asks for (Laine and Karras 2011; Burley 2020).

use super::MAX_SLOTS;
use crate::error::Result;
use crate::memory::{allocate_filled, try_collect};
use crate::random::{Stream, convert_bits_to_uniform};

/// The primitive polynomial and first direction numbers of dimensions 2 and up, from Joe and
/// Kuo (2008). Their licence is in the NOTICE file.
const JOE_KUO: [(u64, &[u64]); MAX_SLOTS - 1] = [
    (3, &[1]),
    (7, &[1, 3]),
    (11, &[1, 3, 1]),
    (13, &[1, 1, 1]),
    (19, &[1, 1, 3, 3]),
    (25, &[1, 3, 5, 13]),
    (37, &[1, 1, 5, 5, 17]),
    (41, &[1, 1, 5, 5, 5]),
    (47, &[1, 1, 7, 11, 19]),
    (55, &[1, 1, 5, 1, 1]),
    (59, &[1, 1, 1, 3, 11]),
    (61, &[1, 3, 5, 5, 31]),
    (67, &[1, 3, 3, 9, 7, 49]),
    (91, &[1, 1, 1, 15, 21, 21]),
    (97, &[1, 3, 1, 13, 27, 49]),
    (103, &[1, 1, 1, 15, 7, 5]),
    (109, &[1, 3, 1, 15, 13, 25]),
    (115, &[1, 1, 5, 5, 19, 61]),
    (131, &[1, 3, 7, 11, 23, 15, 103]),
    (137, &[1, 3, 7, 13, 13, 15, 69]),
    (143, &[1, 1, 3, 13, 7, 35, 63]),
    (145, &[1, 3, 5, 9, 1, 25, 53]),
    (157, &[1, 3, 1, 13, 9, 35, 107]),
    (167, &[1, 3, 1, 5, 27, 61, 31]),
    (171, &[1, 1, 5, 11, 19, 41, 61]),
    (185, &[1, 3, 5, 3, 3, 13, 69]),
    (191, &[1, 1, 7, 13, 1, 19, 1]),
    (193, &[1, 3, 7, 5, 13, 19, 59]),
    (203, &[1, 1, 3, 9, 25, 29, 41]),
    (211, &[1, 3, 5, 13, 23, 1, 55]),
    (213, &[1, 3, 7, 3, 13, 59, 17]),
];

static DIRECTIONS: [[u64; 64]; MAX_SLOTS] = {
    let mut table = [[0; 64]; MAX_SLOTS];
    let mut dimension = 0;
    while dimension < MAX_SLOTS {
        let mut numbers = [1; 64];
        let mut digit = 0;
        while digit < 64 {
            if dimension > 0 {
                numbers[digit] = compute_direction_number(JOE_KUO[dimension - 1], &numbers, digit);
            }
            table[dimension][digit] = (numbers[digit] << (63 - digit)).reverse_bits();
            digit += 1;
        }
        dimension += 1;
    }
    table
};

/// A power of two. Any aligned run of this many points is the first run XOR its first point.
const RUN_LEN: usize = 32;

static FIRST_RUNS: [[u64; RUN_LEN]; MAX_SLOTS] = {
    let mut table = [[0; RUN_LEN]; MAX_SLOTS];
    let mut index = 0;
    while index < MAX_SLOTS * (RUN_LEN - 1) {
        let (dimension, next) = (index / (RUN_LEN - 1), index % (RUN_LEN - 1) + 1);
        let step = DIRECTIONS[dimension][next.trailing_zeros() as usize];
        table[dimension][next] = table[dimension][next - 1] ^ step;
        index += 1;
    }
    table
};

const fn compute_direction_number(
    parameters: (u64, &[u64]),
    earlier: &[u64; 64],
    digit: usize,
) -> u64 {
    let (polynomial, first) = parameters;
    let degree = first.len();
    if digit < degree {
        return first[digit];
    }
    let mut number = earlier[digit - degree];
    let mut lag = 1;
    while lag <= degree {
        number ^= ((polynomial >> (degree - lag)) & 1) * (earlier[digit - lag] << lag);
        lag += 1;
    }
    number
}

/// Writes one coordinate of points `start..`, in Gray-code order, with reversed digits.
#[inline(always)]
fn fill_reversed_points(dimension: usize, start: u64, points: &mut [u64]) {
    let directions = &DIRECTIONS[dimension];
    let gray = start ^ (start >> 1);
    let set_digits = (0..64 - gray.leading_zeros() as usize).filter(|d| (gray >> d) & 1 == 1);
    let mut point = set_digits.fold(0, |point, digit| point ^ directions[digit]);
    let step_to = |next: u64| directions[next.trailing_zeros() as usize % 64];
    let (first_run, mut next, mut filled) = (&FIRST_RUNS[dimension], start, 0);
    while filled < points.len() {
        let run = points[filled..].first_chunk_mut::<RUN_LEN>();
        if let Some(run) = run.filter(|_| next.is_multiple_of(RUN_LEN as u64)) {
            for (output, first) in run.iter_mut().zip(first_run) {
                *output = first ^ point;
            }
            (point, filled) = (run[RUN_LEN - 1], filled + RUN_LEN);
        } else {
            points[filled] = point;
            filled += 1;
        }
        next = start + filled as u64;
        point ^= step_to(next);
    }
}

/// Writes one coordinate of scrambled points `start..`. Each is uniform on (0, 1): adding a
/// random word makes it so, and the other steps are bijections.
#[inline(always)]
pub fn fill_scrambled_points(stream: Stream, dimension: usize, start: u64, uniforms: &mut [f64]) {
    fill_reversed_points(dimension, start, bytemuck::cast_slice_mut(uniforms));
    let keys = stream.derive_stream(dimension as u64);
    let key: [u64; 6] = std::array::from_fn(|index| keys.draw_u64(index as u64));
    // Products of 32 bits are one vector instruction. The later digits get a random shift that
    // depends on the first 32, which is still a nested scrambling.
    let multiply_low_words = |a: u64, b: u64| u64::from(a as u32) * u64::from(b as u32);
    for uniform in uniforms {
        let mut bits = uniform.to_bits();
        let later_digits = bits >> 32 << 32;
        bits ^= multiply_low_words(bits, key[0] << 1);
        bits = multiply_low_words(bits.wrapping_add(key[1]), key[2] | 1);
        bits ^= multiply_low_words(bits, key[3] << 1);
        bits = bits.wrapping_add(key[4]);
        bits ^= multiply_low_words(bits, key[5] << 1);
        *uniform = convert_bits_to_uniform((bits ^ later_digits).reverse_bits());
    }
}

/// Returns coordinate `dimension` of the unscrambled points `start..start + len`.
pub fn generate_unscrambled_points(dimension: usize, start: u64, len: usize) -> Result<Vec<u64>> {
    let mut points = allocate_filled(0, len)?;
    fill_reversed_points(dimension, start, &mut points);
    try_collect(points.into_iter().map(u64::reverse_bits))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draw_points(seed: u64, dimension: usize, start: u64, len: usize) -> Vec<f64> {
        let mut uniforms = vec![0.0; len];
        fill_scrambled_points(Stream::new(seed), dimension, start, &mut uniforms);
        uniforms
    }

    #[test]
    fn scrambling_keeps_one_point_in_every_box() {
        for start in [0, 1 << 40] {
            let (x, y) = (draw_points(3, 0, start, 256), draw_points(3, 1, start, 256));
            for width in (0..=8).map(|digits| 1 << digits) {
                let mut boxes: Vec<_> = (x.iter().zip(&y))
                    .map(|(x, y)| {
                        (
                            (x * width as f64) as usize,
                            (y * (256 / width) as f64) as usize,
                        )
                    })
                    .collect();
                boxes.sort_unstable();
                boxes.dedup();
                assert_eq!(boxes.len(), 256);
            }
        }
    }

    #[test]
    fn a_range_is_a_slice_of_the_sequence() {
        assert_eq!(draw_points(1, 5, 37, 150), draw_points(1, 5, 0, 187)[37..]);
        let singly: Vec<_> = (0..187)
            .flat_map(|start| draw_points(1, 5, start, 1))
            .collect();
        assert_eq!(singly, draw_points(1, 5, 0, 187));
    }

    #[test]
    fn the_error_of_a_mean_is_that_of_independent_jitter() {
        // A digital shift alone would give 64 times this variance.
        let (len, seeds) = (64, 4000);
        let square =
            |seed| (draw_points(seed, 1, 0, len).iter().sum::<f64>() / len as f64 - 0.5).powi(2);
        let scaled: Vec<_> = (0..seeds)
            .map(|seed| square(seed) * 12.0 * 64f64.powi(3))
            .collect();
        let mean = scaled.iter().sum::<f64>() / seeds as f64;
        let standard_error = scaled
            .iter()
            .map(|s| (s - mean).powi(2))
            .sum::<f64>()
            .sqrt()
            / seeds as f64;
        assert!(
            (mean - 1.0).abs() < 4.0 * standard_error,
            "{mean} ± {standard_error}"
        );
    }
}
