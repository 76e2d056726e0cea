//! Tests every SIMD level against scalar reference code, on both sides of each block size.

use super::by_row::reduce_features;
use super::features::FeatureMap;
use super::outer::{EXTRA_FEATURES, OuterSums};
use crate::matrix::Matrix;
use crate::parallel::{CancellationToken, get_pool};
use crate::tiles::profile::Profile;
use crate::tiles::tests::{RATE, draw_uniforms, list_levels, make_radial_kernel};

const ROWS: usize = 302;

struct TestCase {
    data: Vec<f64>,
    landmarks: Vec<usize>,
    centre: Vec<f64>,
    transform: Vec<f64>,
}

impl TestCase {
    /// The transform is 0 above its diagonal.
    fn new(columns: usize, rank: usize, count: usize) -> Self {
        let mut transform = draw_uniforms(count * rank, 3);
        for (index, entry) in transform.iter_mut().enumerate() {
            *entry *= f64::from(index % rank <= index / rank);
        }
        Self {
            data: draw_uniforms(ROWS * columns, columns as u64),
            landmarks: (0..rank).map(|index| index * 7 % ROWS).collect(),
            centre: draw_uniforms(rank, 2),
            transform,
        }
    }

    fn with_features<T>(&self, work: impl FnOnce(&FeatureMap) -> T) -> T {
        let kernel = make_radial_kernel(&self.data, self.data.len() / ROWS, Profile::Gaussian);
        let transform = Matrix::new(&self.transform, self.centre.len()).unwrap();
        let transform = (transform.rows() > 0).then_some(transform);
        work(&FeatureMap::new(&kernel, &self.landmarks, &self.centre, transform).unwrap())
    }

    /// Returns the features of `row`, followed by 1 and their squared norm.
    fn compute_reference(&self, row: usize) -> Vec<f64> {
        let rows: Vec<_> = self.data.chunks(self.data.len() / ROWS).collect();
        let value = |(&landmark, centre): (&usize, &f64)| {
            let differences = rows[row].iter().zip(rows[landmark]).map(|(a, b)| a - b);
            (-RATE
                * differences
                    .map(|difference| difference * difference)
                    .sum::<f64>())
            .exp()
                - centre
        };
        let mut features: Vec<f64> = self.landmarks.iter().zip(&self.centre).map(value).collect();
        if !self.transform.is_empty() {
            let transform_rows = self.transform.chunks(features.len());
            features = transform_rows
                .map(|coefficients| compute_dot(coefficients, &features))
                .collect();
        }
        features.extend([1.0, compute_dot(&features, &features)]);
        features
    }
}

fn compute_dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn assert_close(actual: &[f64], expected: &[f64]) {
    assert_eq!(actual.len(), expected.len());
    for (actual, expected) in actual.iter().zip(expected) {
        assert!((actual - expected).abs() < 1e-10 * (1.0 + expected.abs()));
    }
}

#[test]
fn rows_get_their_features_and_products() {
    let (first_case, other) = (TestCase::new(3, 13, 19), TestCase::new(9, 17, 0));
    let expected: Vec<f64> = (0..ROWS)
        .flat_map(|row| {
            let (a, b) = (
                first_case.compute_reference(row),
                other.compute_reference(row),
            );
            [a[0], a[1], compute_dot(&a[2..19], &b)]
        })
        .collect();
    for level in list_levels() {
        let token = CancellationToken::default();
        let work = || {
            first_case.with_features(|a| {
                other.with_features(|b| reduce_features(a, 2, Some(b), level, &token))
            })
        };
        assert_close(&get_pool(2).unwrap().install(work).unwrap(), &expected);
    }
}

#[test]
fn outer_sums_follow_their_definition() {
    let (x, y) = (TestCase::new(2, 50, 43), TestCase::new(300, 15, 15));
    let (order, counts): (Vec<_>, _) = ((0..ROWS).rev().collect(), draw_uniforms(ROWS, 4));
    let (size, [height, columns]) = (ROWS / 2, [43 + EXTRA_FEATURES, 15 + EXTRA_FEATURES]);
    let mut expected = vec![0.0; 4 * height * columns];
    for (pair, matrix) in expected.chunks_mut(height * columns).enumerate() {
        for step in 0..size {
            let (first, second) = (pair / 2 * size + step, pair % 2 * size + step);
            let (a, b) = (
                x.compute_reference(order[first]),
                y.compute_reference(order[second]),
            );
            for (index, entry) in matrix.iter_mut().enumerate() {
                *entry += counts[first] * a[index / columns] * b[index % columns];
            }
        }
    }
    for level in list_levels() {
        let sums = |a: &FeatureMap, b: &FeatureMap| {
            let request = OuterSums {
                maps: [a, b],
                order: &order,
                bins: 2,
                counts: Some(&counts),
            };
            request.compute_sums(level, &CancellationToken::default())
        };
        let work = || x.with_features(|a| y.with_features(|b| sums(a, b)));
        assert_close(&get_pool(2).unwrap().install(work).unwrap(), &expected);
    }
}
