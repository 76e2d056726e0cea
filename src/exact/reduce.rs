//! Sums over rows, added in an order that does not depend on the number of threads.

use std::ops::Range;

use rayon::prelude::*;

use crate::error::Result;
use crate::memory::allocate_filled;
use crate::parallel::{CHUNK_SIZE, CancellationToken, poll_cancellation};

/// Terms per partial sum in `sum_sequential`. Blocks limit the growth of the rounding error.
const BLOCK_SIZE: usize = 128;

/// A running sum, and the accumulated rounding error of its additions.
#[derive(Clone, Copy, Default)]
pub struct CompensatedSum {
    sum: f64,
    error: f64,
}

impl CompensatedSum {
    #[inline(always)]
    pub const fn new(sum: f64) -> Self {
        Self { sum, error: 0.0 }
    }

    #[inline(always)]
    pub fn add(&mut self, term: f64) {
        let sum = self.sum + term;
        let rounded_term = sum - self.sum;
        self.error += (self.sum - (sum - rounded_term)) + (term - rounded_term);
        self.sum = sum;
    }

    #[inline(always)]
    pub fn to_f64(self) -> f64 {
        self.sum + self.error
    }

    /// Returns `self` − `subtotal`, which is accurate even if the two nearly cancel.
    #[inline(always)]
    pub fn subtract(self, subtotal: Self) -> f64 {
        (self.sum - subtotal.sum) + (self.error - subtotal.error)
    }
}

/// A number, or an array or tuple of numbers that is summed elementwise.
pub trait Summable: Copy + Send {
    const ZERO: Self;

    fn accumulate(&mut self, term: Self);
}

impl Summable for f64 {
    const ZERO: Self = 0.0;

    #[inline(always)]
    fn accumulate(&mut self, term: Self) {
        *self += term;
    }
}

impl Summable for CompensatedSum {
    const ZERO: Self = Self::new(0.0);

    #[inline(always)]
    fn accumulate(&mut self, term: Self) {
        self.add(term.sum);
        self.error += term.error;
    }
}

impl<T: Summable, const N: usize> Summable for [T; N] {
    const ZERO: Self = [T::ZERO; N];

    #[inline(always)]
    fn accumulate(&mut self, term: Self) {
        for index in 0..N {
            self[index].accumulate(term[index]);
        }
    }
}

impl<A: Summable, B: Summable> Summable for (A, B) {
    const ZERO: Self = (A::ZERO, B::ZERO);

    #[inline(always)]
    fn accumulate(&mut self, term: Self) {
        self.0.accumulate(term.0);
        self.1.accumulate(term.1);
    }
}

/// Splits `0..len` into consecutive ranges of at most `CHUNK_SIZE` indices.
pub fn split_range(len: usize) -> Vec<Range<usize>> {
    let to_range = |start: usize| start..len.min(start + CHUNK_SIZE);
    (0..len).step_by(CHUNK_SIZE).map(to_range).collect()
}

/// Calls `update` with each index and entry of `values`, in parallel.
pub fn update_parallel<T: Send>(
    values: &mut [T],
    token: &CancellationToken,
    update: impl Fn(usize, &mut T) + Sync,
) -> Result<()> {
    let chunks = values.par_chunks_mut(CHUNK_SIZE).enumerate();
    chunks.try_for_each(|(chunk_index, chunk)| {
        for (value, index) in chunk.iter_mut().zip(chunk_index * CHUNK_SIZE..) {
            update(index, value);
        }
        token.check()
    })
}

/// Applies `work` to both inputs in parallel.
pub fn map_pair<Input: Send, Output: Send>(
    [first, second]: [Input; 2],
    work: impl Fn(Input) -> Result<Output> + Sync,
) -> Result<[Output; 2]> {
    let (first, second) = rayon::join(|| work(first), || work(second));
    Ok([first?, second?])
}

/// Returns `term(0) + … + term(len - 1)`, evaluated in that order on this thread.
#[inline(always)]
pub fn sum_sequential<T: Summable>(
    len: usize,
    token: &CancellationToken,
    mut term: impl FnMut(usize) -> T,
) -> Result<T> {
    let mut total = T::ZERO;
    for start in (0..len).step_by(BLOCK_SIZE) {
        token.check()?;
        let mut block_sum = T::ZERO;
        for index in start..len.min(start + BLOCK_SIZE) {
            block_sum.accumulate(term(index));
        }
        total.accumulate(block_sum);
    }
    Ok(total)
}

/// Runs `work` on the `tasks` in parallel, and adds the results in the order of `tasks`.
pub fn sum_tasks<Task: Send, T: Summable>(
    tasks: Vec<Task>,
    work: impl Fn(Task) -> Result<T> + Send + Sync,
) -> Result<T> {
    let sums: Vec<T> = tasks.into_par_iter().map(work).collect::<Result<_>>()?;
    let mut total = T::ZERO;
    sums.into_iter().for_each(|sum| total.accumulate(sum));
    Ok(total)
}

/// Returns `term(0) + … + term(len - 1)`, evaluated in parallel.
pub fn sum_parallel<T: Summable>(
    len: usize,
    token: &CancellationToken,
    term: impl Fn(usize) -> T + Sync,
) -> Result<T> {
    sum_tasks(split_range(len), |range| {
        sum_sequential(range.len(), token, |offset| term(range.start + offset))
    })
}

/// Returns the sum of `term` over `0..index`, for each `index` in `0..=len`.
pub fn compute_prefix_sums(
    len: usize,
    token: &CancellationToken,
    term: impl Fn(usize) -> f64,
) -> Result<Vec<f64>> {
    let (mut sums, mut total) = (allocate_filled(0.0, len + 1)?, CompensatedSum::ZERO);
    for (index, sum) in sums[1..].iter_mut().enumerate() {
        poll_cancellation(index, token)?;
        total.add(term(index));
        *sum = total.to_f64();
    }
    Ok(sums)
}

/// Returns the sum of `term` over `index..len`, for each `index` in `0..=len`.
pub fn compute_suffix_sums(
    len: usize,
    token: &CancellationToken,
    term: impl Fn(usize) -> f64,
) -> Result<Vec<f64>> {
    let (mut sums, mut total) = (allocate_filled(0.0, len + 1)?, CompensatedSum::ZERO);
    for (index, sum) in sums[..len].iter_mut().enumerate().rev() {
        poll_cancellation(index, token)?;
        total.add(term(index));
        *sum = total.to_f64();
    }
    Ok(sums)
}
