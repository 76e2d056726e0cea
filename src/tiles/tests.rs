//! Tests every SIMD level against scalar reference code, on both sides of each block size.

use pulp::{Arch, Scalar512b, Simd, WithSimd};

use super::keys::{hash_rows, sample_by_key};
use super::pair_kernel::{Geometry, PairKernel};
use super::points::{Points, RowScale};
use super::profile::Profile;
use super::sums::{Integrand, Rectangle, SumRequest};
use super::values::fill_matrix;
use crate::matrix::{Matrix, Table};
use crate::parallel::{CancellationToken, get_pool};
use crate::random::Stream;
use crate::simd::{self, Dispatch};

pub(crate) const RATE: f64 = 0.7;

#[derive(Clone, Copy)]
pub(crate) enum TestLevel {
    Real(Arch),
    /// Emulated, so that any processor tests the layout of AVX-512.
    EightLanes,
}

impl Dispatch for TestLevel {
    fn run<Work: WithSimd>(self, work: Work) -> Work::Output {
        match self {
            Self::Real(arch) => arch.run(work),
            Self::EightLanes => Scalar512b.vectorize(work),
        }
    }
}

pub(crate) fn list_levels() -> impl Iterator<Item = TestLevel> {
    let real = simd::list_levels().map(|(_, arch)| TestLevel::Real(arch));
    real.chain([TestLevel::EightLanes])
}

pub(crate) fn draw_uniforms(len: usize, seed: u64) -> Vec<f64> {
    let stream = Stream::new(seed);
    (0..len as u64)
        .map(|index| stream.draw_uniform(index))
        .collect()
}

fn make_points(data: &[f64], columns: usize) -> Points<'_> {
    let table = Table::Double(Matrix::new(data, columns).unwrap());
    Points::new(&[table], RowScale::By(1.0)).unwrap()
}

pub(crate) fn make_radial_kernel(data: &[f64], columns: usize, profile: Profile) -> PairKernel<'_> {
    PairKernel::new(
        make_points(data, columns),
        Geometry::SquaredDistance,
        profile,
        RATE,
    )
    .unwrap()
}

fn sum_terms(a: &[f64], b: &[f64], term: fn(f64, f64) -> f64) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| term(a, b)).sum()
}

fn compute_squared_distance(a: &[f64], b: &[f64]) -> f64 {
    sum_terms(a, b, |a, b| (a - b) * (a - b))
}

fn run_in_pool(work: impl FnOnce() + Send) {
    get_pool(2).unwrap().install(work);
}

#[track_caller]
fn assert_close(actual: f64, expected: f64, tolerance: f64) {
    assert!(
        (actual - expected).abs() <= tolerance,
        "{actual} is not {expected}"
    );
}

/// Compares the whole matrix and its upper triangle, relative to each value plus `floor`.
fn check_values(kernel: &PairKernel, floor: f64, expected: impl Fn(usize, usize) -> f64) {
    check_within(kernel, 2e-12, floor, expected);
}

fn check_within(
    kernel: &PairKernel,
    relative_tolerance: f64,
    floor: f64,
    expected: impl Fn(usize, usize) -> f64,
) {
    let (n, token) = (kernel.rows(), &CancellationToken::default());
    let rows: Vec<usize> = (0..n).collect();
    for arch in list_levels() {
        let (mut matrix, mut upper) = (vec![f64::NAN; n * n], vec![f64::NAN; n * (n - 1) / 2]);
        fill_matrix(kernel, &rows, Some(&rows), &mut matrix, arch, token).unwrap();
        fill_matrix(kernel, &rows, None, &mut upper, arch, token).unwrap();
        let mut upper = upper.into_iter();
        for (index, actual) in matrix.into_iter().enumerate() {
            let value = expected(index / n, index % n);
            let tolerance = relative_tolerance * (value.abs() + floor);
            assert_close(actual, value, tolerance);
            if index / n < index % n {
                assert_close(upper.next().unwrap(), value, tolerance);
            }
        }
    }
}

#[test]
fn values_match_their_formulas() {
    type ProfileFormula = fn(f64) -> f64;
    let profiles: [(Profile, ProfileFormula); 5] = [
        (Profile::Linear, |v| RATE * v),
        (Profile::Root, f64::sqrt),
        (Profile::Gaussian, |v| (-RATE * v).exp()),
        (Profile::Laplace, |v| (-RATE * v.sqrt()).exp()),
        (Profile::InverseMultiquadric, |v| {
            (1.0 + RATE * v).powf(-0.5)
        }),
    ];
    run_in_pool(|| {
        for (n, p) in [(2, 1), (13, 6), (24, 7), (25, 33), (145, 3)] {
            let data = draw_uniforms(n * p, 1);
            let row = |index: usize| &data[index * p..][..p];
            for (profile, formula) in profiles {
                check_values(&make_radial_kernel(&data, p, profile), 0.0, |i, j| {
                    formula(compute_squared_distance(row(i), row(j)))
                });
            }
            let kernel = |geometry, profile| {
                PairKernel::new(make_points(&data, p), geometry, profile, 1.0).unwrap()
            };
            check_values(
                &kernel(Geometry::Cityblock, Profile::Linear),
                0.0,
                |i, j| sum_terms(row(i), row(j), |a, b| (a - b).abs()),
            );
            check_values(
                &kernel(Geometry::InnerProduct, Profile::Cubic),
                0.0,
                |i, j| (1.0 + sum_terms(row(i), row(j), |a, b| a * b)).powi(3),
            );
        }
    });
}

#[test]
fn category_mismatches_add_their_distance() {
    let category_distances = [0.5, 3.0];
    run_in_pool(|| {
        for (n, numeric_count) in [(2, 1), (25, 9), (150, 3)] {
            let p = numeric_count + category_distances.len();
            let mut data = draw_uniforms(n * p, 1);
            for row in data.chunks_exact_mut(p) {
                (row[numeric_count..].iter_mut()).for_each(|code| *code = (4.0 * *code).floor());
            }
            let row = |index: usize| data[index * p..][..p].split_at(numeric_count);
            let distance = |i: usize, j: usize, power: i32| {
                let ((a, s), (b, t)) = (row(i), row(j));
                let steps = (0..category_distances.len()).map(|index| {
                    if s[index] == t[index] {
                        0.0
                    } else {
                        category_distances[index]
                    }
                });
                let steps = a.iter().zip(b).map(|(a, b)| (a - b).abs()).chain(steps);
                steps.map(|step| step.powi(power)).sum::<f64>()
            };
            let check = |geometry, profile, expected: &dyn Fn(usize, usize) -> f64| {
                let kernel =
                    PairKernel::new(make_points(&data, p), geometry, profile, 1.0).unwrap();
                check_values(
                    &kernel.with_categories(&category_distances).unwrap(),
                    0.0,
                    expected,
                );
            };
            check(Geometry::Cityblock, Profile::Linear, &|i, j| {
                distance(i, j, 1)
            });
            check(Geometry::SquaredDistance, Profile::Root, &|i, j| {
                distance(i, j, 2).sqrt()
            });
        }
    });
}

#[test]
fn single_precision_meets_its_error_bound() {
    run_in_pool(|| {
        // In two tight clusters, a patch's later tiles go back to `f64`.
        for (n, p, separation) in [(2, 7, 0.0), (25, 257, 0.0), (107, 33, 0.0), (107, 9, 50.0)] {
            let mut data = draw_uniforms(n * p, 1);
            for (index, value) in data.iter_mut().enumerate() {
                *value += 1e3 + separation * (index / p % 2) as f64;
            }
            let row = |index: usize| &data[index * p..][..p];
            let single = |geometry| {
                let mut kernel =
                    PairKernel::new(make_points(&data, p), geometry, Profile::Linear, 1.0).unwrap();
                kernel.single = true;
                kernel
            };
            check_within(&single(Geometry::SquaredDistance), 2e-5, 0.0, |i, j| {
                compute_squared_distance(row(i), row(j))
            });
            if separation == 0.0 {
                check_values(&single(Geometry::InnerProduct), 0.0, |i, j| {
                    sum_terms(row(i), row(j), |a, b| a * b)
                });
            }
        }
    });
}

#[test]
fn exponential_is_accurate_over_its_range() {
    let mut data: Vec<f64> = draw_uniforms(120, 2).iter().map(|u| 31.0 * u).collect();
    data.extend([1e3, 1e9, 1e200]);
    run_in_pool(|| {
        check_values(
            &make_radial_kernel(&data, 1, Profile::Gaussian),
            0.0,
            |i, j| (-RATE * (data[i] - data[j]).powi(2)).exp(),
        );
    });
}

#[test]
fn near_pairs_far_from_the_centre_are_accurate() {
    let (n, p) = (50, 20);
    let mut data = draw_uniforms(n * p, 3);
    for (index, value) in data.iter_mut().enumerate() {
        *value += [0.0, 1e9, -1e4][index / p % 3];
    }
    data.copy_within(0..p, 3 * p);
    let row = |index: usize| &data[index * p..][..p];
    run_in_pool(|| {
        check_values(&make_radial_kernel(&data, p, Profile::Root), 0.0, |i, j| {
            compute_squared_distance(row(i), row(j)).sqrt()
        });
    });
}

#[test]
fn stein_kernels_match_their_formulas() {
    run_in_pool(|| {
        for p in [2, 9] {
            let (data, scores) = (draw_uniforms(30 * p, 4), draw_uniforms(30 * p, 5));
            for profile in [Profile::Gaussian, Profile::InverseMultiquadric] {
                let geometry = Geometry::Stein(make_points(&scores, p));
                let kernel =
                    PairKernel::new(make_points(&data, p), geometry, profile, RATE).unwrap();
                check_values(&kernel, 1.0, |i, j| {
                    let (x, y) = (&data[i * p..][..p], &data[j * p..][..p]);
                    let (s, t) = (&scores[i * p..][..p], &scores[j * p..][..p]);
                    let (r2, base) = (
                        compute_squared_distance(x, y),
                        1.0 + RATE * compute_squared_distance(x, y),
                    );
                    let [value, slope, curvature] = match profile {
                        Profile::Gaussian => {
                            [1.0, -RATE, RATE * RATE].map(|f| f * (-RATE * r2).exp())
                        }
                        _ => [
                            base.powf(-0.5),
                            -0.5 * RATE * base.powf(-1.5),
                            0.75 * RATE * RATE * base.powf(-2.5),
                        ],
                    };
                    let cross: f64 = (0..p).map(|c| (x[c] - y[c]) * (t[c] - s[c])).sum();
                    value * sum_terms(s, t, |a, b| a * b) + 2.0 * slope * (cross - p as f64)
                        - 4.0 * curvature * r2
                });
            }
        }
    });
}

#[test]
fn counted_products_match_a_double_loop() {
    for (m, n, p) in [(1, 7, 1), (12, 25, 2), (143, 24, 8), (865, 49, 2)] {
        let size = m + n;
        let (x, y) = (draw_uniforms(size * p, 6), draw_uniforms(size, 7));
        let offsets = [draw_uniforms(size, 8), draw_uniforms(size, 9)];
        let counts: Vec<f64> = (0..size).map(|index| (1 + index % 3) as f64).collect();
        let order = Stream::new(10).permutation(size);
        let rectangles = [(0..m, 0..m), (m..size, m..size), (0..m, m..size)]
            .map(|(rows, columns)| Rectangle { rows, columns });

        let mut by_row = [vec![0.0; 3 * size], vec![0.0; 3 * size]];
        let mut totals = vec![0.0; 3 * 8];
        for (i, j) in (0..size * size).map(|index| (index / size, index % size)) {
            let (row, other) = (order[i], order[j]);
            let a = compute_squared_distance(&x[row * p..][..p], &x[other * p..][..p]).sqrt()
                - offsets[0][i]
                - offsets[0][j];
            let b = (-RATE * (y[row] - y[other]).powi(2)).exp() - offsets[1][i] - offsets[1][j];
            let (ab, aa, bb) = (a * b, a * a, b * b);
            let copies = counts[j] - f64::from(i == j);
            let is_between = (i < m) != (j < m);
            let rectangle = if is_between { 2 } else { usize::from(i >= m) };
            let terms = [ab, aa, bb, ab * ab, aa * aa, ab * aa, bb * bb, ab * bb];
            for (index, term) in terms.into_iter().enumerate() {
                totals[8 * rectangle + index] += 0.5 * counts[i] * copies * term;
                if index < 3 {
                    by_row[usize::from(is_between)][index * size + i] += copies * term;
                }
            }
        }

        let (a, b) = (
            make_radial_kernel(&x, p, Profile::Root),
            make_radial_kernel(&y, 1, Profile::Gaussian),
        );
        let request = SumRequest {
            integrand: Integrand::Product {
                factors: [&a, &b],
                offsets: [&offsets[0], &offsets[1]],
                squares: true,
            },
            order: Some(&order),
            counts: Some(&counts),
            rectangles: &rectangles,
        };
        for arch in list_levels() {
            let [one, three] = [1, 3].map(|threads| {
                let sums = get_pool(threads).unwrap().install(|| {
                    request
                        .compute_sums(arch, &CancellationToken::default())
                        .unwrap()
                });
                [sums.within, sums.between, sums.totals].concat()
            });
            assert_eq!(one, three);
            let expected = [&by_row[0][..], &by_row[1], &totals].concat();
            assert_eq!(one.len(), expected.len());
            for (actual, expected) in one.into_iter().zip(expected) {
                assert_close(actual, expected, 1e-11 * (1.0 + expected.abs()));
            }
        }
    }
}

#[test]
fn low_dim_distances_and_products_match_a_double_loop() {
    // The sizes give both complete and partial strips and tiles.
    for (p, n) in (1..).zip([48, 49, 71, 144, 157, 892]) {
        let (x, y) = (draw_uniforms(n * p, 15), draw_uniforms(n * 2, 16));
        let offsets = [draw_uniforms(n, 17), draw_uniforms(n, 18)];
        let distance_between = |data: &[f64], i: usize, j: usize| {
            let p = data.len() / n;
            compute_squared_distance(&data[i * p..][..p], &data[j * p..][..p]).sqrt()
        };
        let (a, b) = (
            make_radial_kernel(&y, 2, Profile::Root),
            make_radial_kernel(&x, p, Profile::Root),
        );
        let product = Integrand::Product {
            factors: [&a, &b],
            offsets: [&offsets[0], &offsets[1]],
            squares: false,
        };
        check_sums(Integrand::Single(&b), |i, j| distance_between(&x, i, j));
        check_sums(product, |i, j| {
            (distance_between(&y, i, j) - offsets[0][i] - offsets[0][j])
                * (distance_between(&x, i, j) - offsets[1][i] - offsets[1][j])
        });
    }
}

/// Compares the sums of one channel over all pairs: by row, in all, and of squares.
fn check_sums(integrand: Integrand, value: impl Fn(usize, usize) -> f64) {
    let n = integrand.kernels()[0].rows();
    let mut expected = vec![0.0; n + 2];
    for (i, j) in (0..n).flat_map(|i| (0..i).map(move |j| (i, j))) {
        let value = value(i, j);
        for index in [i, j, n] {
            expected[index] += value;
        }
        expected[n + 1] += value * value;
    }
    let request = SumRequest {
        integrand,
        order: None,
        counts: None,
        rectangles: &[Rectangle {
            rows: 0..n,
            columns: 0..n,
        }],
    };
    run_in_pool(|| {
        for arch in list_levels() {
            let sums = request
                .compute_sums(arch, &CancellationToken::default())
                .unwrap();
            let actual = [sums.within, sums.totals].concat();
            assert_eq!(actual.len(), expected.len());
            for (actual, &expected) in actual.into_iter().zip(&expected) {
                assert_close(actual, expected, 1e-11 * (1.0 + expected.abs()));
            }
        }
    });
}

#[test]
fn out_of_range_positions_are_rejected() {
    let data = draw_uniforms(5, 11);
    let kernel = make_radial_kernel(&data, 1, Profile::Root);
    for (order, end) in [(vec![0, 5], 2), (vec![0, 1], 3)] {
        let request = SumRequest {
            integrand: Integrand::Single(&kernel),
            order: Some(&order),
            counts: None,
            rectangles: &[Rectangle {
                rows: 0..end,
                columns: 0..end,
            }],
        };
        assert!(
            request
                .compute_sums(TestLevel::Real(Arch::Scalar), &CancellationToken::default())
                .is_err()
        );
    }
}

#[test]
fn a_subsample_by_key_ignores_order_and_keeps_proportions() {
    let mut data = draw_uniforms(4000, 12);
    data[..1000].fill(0.0);
    data[..500].fill(-0.0);
    run_in_pool(|| {
        let token = &CancellationToken::default();
        let subsample = |data: &[f64]| {
            let keys = hash_rows(&[make_points(data, 1)], token).unwrap();
            let rows = sample_by_key(&keys, 100, token).unwrap();
            rows.iter().map(|&row| data[row]).collect::<Vec<_>>()
        };
        let before = subsample(&data);
        Stream::new(13).shuffle(&mut data);
        assert_eq!(before, subsample(&data));
        assert_eq!(before.iter().filter(|&&value| value == 0.0).count(), 25);
    });
}
