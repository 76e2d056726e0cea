//! Per-row output: from each row's conditional mean of the kernel to its influence.
//!
//! The influence is the row's term in Hoeffding's projection: the sum of weight × (g − U) over
//! the tuples that contain the row, divided by the weight of all tuples.

use std::array::from_fn;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::column::{PREFETCH_DISTANCE, get_row_index};
use super::reduce::{split_range, sum_parallel, sum_sequential, sum_tasks};
use super::sample::Sample;
use crate::error::Result;
use crate::memory::tabulate;
use crate::parallel::CancellationToken;
use crate::simd::prefetch;
use crate::sort::split_prefix;

/// The statistic and the influence of a kernel with k outputs.
pub struct Influence {
    pub means: Vec<f64>,
    /// For each sample, a k × rows matrix in row-major order. With counts, an entry is the
    /// influence of one copy of the row.
    pub row_influence: Vec<Vec<f64>>,
    /// The k × k covariance of the second-order term of Hoeffding's decomposition.
    pub second_order: Option<Vec<f64>>,
}

impl Influence {
    /// Takes one projection per sample. Their `means` are equal up to rounding.
    pub fn new<const K: usize>(
        projections: impl IntoIterator<Item = Projection<K>>,
        second_order: Option<Vec<f64>>,
    ) -> Self {
        let (mut means, mut row_influence) = (Vec::new(), Vec::new());
        for projection in projections {
            means = projection.means.into();
            row_influence.push(projection.influence);
        }
        Self {
            means,
            row_influence,
            second_order,
        }
    }
}

/// A K × rows matrix in the order of the unsorted rows, which a sweep fills in sorted order.
/// The cells are atomic only so that several threads can fill them.
pub struct RowOutput<const K: usize> {
    cells: Vec<AtomicU64>,
    row_count: usize,
    /// Negative if the sweep visits the items in descending order.
    pub prefetch_offset: isize,
}

impl<const K: usize> RowOutput<K> {
    pub fn new(row_count: usize, token: &CancellationToken) -> Result<Self> {
        Ok(Self {
            cells: tabulate(K * row_count, token, |_| AtomicU64::new(0))?,
            row_count,
            prefetch_offset: PREFETCH_DISTANCE as isize,
        })
    }

    /// Stores `values[..K]` for the row of `items[index]`.
    #[inline(always)]
    pub fn store<const W: usize>(&self, items: &[[u64; W]], index: usize, values: &[f64]) {
        let upcoming_item = items.get(index.wrapping_add_signed(self.prefetch_offset));
        let upcoming_row = upcoming_item.map_or(0, get_row_index);
        let (cells, row) = (self.cells.as_slice(), get_row_index(&items[index]));
        for (output, value) in values[..K].iter().enumerate() {
            let start = output * self.row_count;
            prefetch(cells.as_ptr().wrapping_add(start + upcoming_row));
            cells[start + row].store(value.to_bits(), Relaxed);
        }
    }

    /// Returns the matrix in row-major order, in the same allocation.
    pub fn into_values(self) -> Vec<f64> {
        let to_f64 = |cell: AtomicU64| f64::from_bits(cell.into_inner());
        self.cells.into_iter().map(to_f64).collect()
    }
}

pub struct Projection<const K: usize> {
    pub means: [f64; K],
    /// A K × rows matrix in row-major order.
    pub influence: Vec<f64>,
    /// The total weight of the sample's ordered tuples.
    pub tuple_weight: f64,
    /// The scatter of the rows' sums of g − U, divided by `tuple_weight`.
    pub scatter: [[f64; K]; K],
}

/// Converts `values`, a K × rows matrix of conditional means, to the influence in place. The
/// kernel takes `ORDER` rows of `sample`.
pub fn project_rows<const ORDER: usize, const K: usize>(
    mut values: Vec<f64>,
    sample: &Sample,
    token: &CancellationToken,
) -> Result<Projection<K>> {
    const { assert!(ORDER == 1 || ORDER == 2) };
    let (sample, n) = (*sample, sample.row_count);
    let get_cofactor = move |weight| match ORDER {
        1 => 1.0,
        _ => sample.get_complement_weight(weight),
    };
    let outputs: [&[f64]; K] = from_fn(|a| &values[a * n..][..n]);
    let first = outputs.map(|output| output[0]);
    let (tuple_weight, totals): (f64, [[f64; 2]; K]) = sum_parallel(n, token, move |row| {
        let weight = sample.get_weight(row);
        let tuple_weight = weight * get_cofactor(weight);
        let values: [f64; K] = from_fn(|a| outputs[a][row]);
        let terms = |a: usize| [tuple_weight * values[a], (values[a] - first[a]).abs()];
        (tuple_weight, from_fn(terms))
    })?;
    // A constant output keeps its exact value as the mean, so that its influence is exactly 0.
    let means: [f64; K] = from_fn(|a| match totals[a] {
        [_, 0.0] => first[a],
        [total, _] => total / tuple_weight,
    });

    let mut remaining = values.as_mut_slice();
    let mut outputs: [&mut [f64]; K] = from_fn(|_| split_prefix(&mut remaining, n));
    let tasks = split_range(n).into_iter().map(|rows| {
        let chunks = (outputs.each_mut()).map(|output| split_prefix(output, rows.len()));
        (rows, chunks)
    });
    let scale = ORDER as f64 / tuple_weight;
    let scatter: [[f64; K]; K] = sum_tasks(tasks.collect(), |(rows, chunks)| {
        sum_sequential(rows.len(), token, move |offset| {
            let weight = sample.get_weight(rows.start + offset);
            let sums: [f64; K] = from_fn(|a| get_cofactor(weight) * (chunks[a][offset] - means[a]));
            for a in 0..K {
                chunks[a][offset] = sample.get_copy_weight(weight) * scale * sums[a];
            }
            from_fn(|a| from_fn(|b| weight * (sums[a] * sums[b])))
        })
    })?;
    Ok(Projection {
        means,
        influence: values,
        tuple_weight,
        scatter: scatter.map(|row| row.map(|entry| entry / tuple_weight)),
    })
}
