//! Sums of a kernel by row and by rectangle, with the same bits on any number of threads.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::pair_kernel::PairKernel;
use super::patch::{Patch, PatchWorker};
use super::{choose_patch_side, choose_single_patch_side};
use crate::error::Result;
use crate::memory::allocate_filled;
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::Dispatch;

/// The pairs of two ranges of positions. Equal ranges mean each unordered pair in the range.
#[derive(Clone)]
pub struct Rectangle {
    pub rows: Range<usize>,
    pub columns: Range<usize>,
}

impl Rectangle {
    pub(super) fn is_triangle(&self) -> bool {
        self.rows == self.columns
    }

    pub fn pairs(&self) -> u128 {
        let (rows, columns) = (self.rows.len() as u128, self.columns.len() as u128);
        match self.is_triangle() {
            true => rows * rows.saturating_sub(1) / 2,
            false => rows * columns,
        }
    }
}

/// What is summed over pairs: up to three quantities at once, each of which is called a channel.
pub enum Integrand<'a> {
    Single(&'a PairKernel<'a>),
    /// A kernel, and the squared distance or inner product that it is a function of.
    WithRaw(&'a PairKernel<'a>),
    /// The product ab of two kernels, each less the offsets of both positions. With `squares`,
    /// also aa and bb.
    Product {
        factors: [&'a PairKernel<'a>; 2],
        offsets: [&'a [f64]; 2],
        squares: bool,
    },
}

impl<'a> Integrand<'a> {
    pub fn channels(&self) -> usize {
        match self {
            Self::Product { squares: true, .. } => 3,
            Self::WithRaw(_) => 2,
            _ => 1,
        }
    }

    /// The number of sums of products of two channels. With channels p, q and r they are pp, qq,
    /// pq, rr and pr. The product qr is left out, since aa·bb equals ab·ab.
    pub fn moments(&self) -> usize {
        2 * self.channels() - 1
    }

    pub(super) fn kernels(&self) -> &[&'a PairKernel<'a>] {
        match self {
            Self::Single(kernel) | Self::WithRaw(kernel) => std::slice::from_ref(kernel),
            Self::Product { factors, .. } => factors,
        }
    }
}

pub struct SumRequest<'a> {
    pub integrand: Integrand<'a>,
    /// The row at each position. Without it, positions are rows.
    pub order: Option<&'a [usize]>,
    /// The multiplicity of each position's row.
    pub counts: Option<&'a [f64]>,
    pub rectangles: &'a [Rectangle],
}

pub struct TileSums {
    /// A flat (channels, positions) array: each row's sum over the other rows of its own run.
    pub within: Vec<f64>,
    /// The same over the rows of other runs. It is empty if no rectangle joins two runs.
    pub between: Vec<f64>,
    /// For each rectangle, the sums over its pairs: of each channel, and then of the `moments`.
    pub totals: Vec<f64>,
}

/// Patches are grouped into tasks of about this many multiplications, and tasks into batches.
const TASK_COST: usize = 1 << 21;
const BATCH_TASKS_PER_THREAD: usize = 48;

impl SumRequest<'_> {
    pub fn positions(&self) -> usize {
        self.order
            .map_or(self.integrand.kernels()[0].rows(), <[_]>::len)
    }

    fn validate(&self) -> Result<()> {
        let (kernels, positions) = (self.integrand.kernels(), self.positions());
        let rows = kernels[0].rows();
        require!(
            kernels.iter().all(|kernel| kernel.rows() == rows)
                && self.order.unwrap_or(&[]).iter().all(|&row| row < rows),
            "the kernels must have {rows} rows each, and order must hold indices below that"
        );
        let offsets = match self.integrand {
            Integrand::Single(_) | Integrand::WithRaw(_) => [None; 2],
            Integrand::Product { offsets, .. } => offsets.map(Some),
        };
        require!(
            (offsets.iter().chain([&self.counts]).flatten()).all(|list| list.len() == positions),
            "counts and offsets need {positions} entries, one per position"
        );
        require!(
            (self.rectangles.iter()).all(|r| r.rows.end.max(r.columns.end) <= positions),
            "every rectangle must lie within {positions} positions"
        );
        Ok(())
    }

    fn iter_patches(&self, side: usize) -> impl Iterator<Item = Patch> {
        let split = move |run: Range<usize>| {
            let end = run.end;
            run.step_by(side)
                .map(move |start| start..end.min(start + side))
        };
        self.rectangles
            .iter()
            .enumerate()
            .flat_map(move |(index, rectangle)| {
                split(rectangle.rows.clone()).flat_map(move |rows| {
                    let first = if rectangle.is_triangle() {
                        rows.start
                    } else {
                        rectangle.columns.start
                    };
                    split(first..rectangle.columns.end).map(move |columns| Patch {
                        rectangle: index,
                        diagonal: rectangle.is_triangle() && rows == columns,
                        rows: rows.clone(),
                        columns,
                    })
                })
            })
    }

    pub fn compute_sums(&self, arch: impl Dispatch, token: &CancellationToken) -> Result<TileSums> {
        self.validate()?;
        arch.run(TileSummation(self, token))
    }

    /// Adds the patches' results, which `PatchWorker::run` wrote one after the other.
    fn add_results(&self, patches: &[Patch], mut results: &[f64], sums: &mut TileSums) {
        let (positions, channels) = (self.positions(), self.integrand.channels());
        let stride = channels + self.integrand.moments();
        let mut add = |target: &mut [f64]| {
            let (terms, remaining) = results.split_at(target.len());
            target
                .iter_mut()
                .zip(terms)
                .for_each(|(sum, term)| *sum += term);
            results = remaining;
        };
        for patch in patches {
            let by_row = if self.rectangles[patch.rectangle].is_triangle() {
                &mut sums.within
            } else {
                &mut sums.between
            };
            for channel in by_row.chunks_exact_mut(positions) {
                add(&mut channel[patch.rows.clone()]);
                add(&mut channel[patch.columns.clone()]);
            }
            add(&mut sums.totals[patch.rectangle * stride..][..stride]);
        }
    }
}

struct TileSummation<'a>(&'a SumRequest<'a>, &'a CancellationToken);

impl WithSimd for TileSummation<'_> {
    type Output = Result<TileSums>;

    fn with_simd<S: Simd>(self, simd: S) -> Result<TileSums> {
        let Self(request, token) = self;
        let integrand = &request.integrand;
        let by_row = integrand.channels() * request.positions();
        let has_between = request.rectangles.iter().any(|r| !r.is_triangle());
        let stride = integrand.channels() + integrand.moments();
        let mut sums = TileSums {
            within: allocate_filled(0.0, by_row)?,
            between: allocate_filled(0.0, if has_between { by_row } else { 0 })?,
            totals: allocate_filled(0.0, request.rectangles.len() * stride)?,
        };
        let depth = integrand
            .kernels()
            .iter()
            .map(|kernel| kernel.depth())
            .sum();
        let side = if integrand.kernels().iter().any(|kernel| kernel.single) {
            let runs = request.rectangles.iter();
            let longest = runs.map(|r| r.rows.len().max(r.columns.len())).max();
            choose_single_patch_side(depth, longest.unwrap_or(0))
        } else {
            choose_patch_side(depth)
        };
        let mut patches = request.iter_patches(side);
        let mut tasks = std::iter::from_fn(|| {
            let (mut task, mut cost) = (Vec::new(), 0);
            while cost < TASK_COST {
                let Some(patch) = patches.next() else { break };
                cost += (patch.rows.len() + 16) * (patch.columns.len() + 16) * (depth + 16);
                task.push(patch);
            }
            (!task.is_empty()).then_some(task)
        });
        // One worker per thread, since its packed rows take megabytes and are often reused.
        let workers: Vec<_> = (0..rayon::current_num_threads())
            .map(|_| Mutex::new(None))
            .collect();
        loop {
            let size = BATCH_TASKS_PER_THREAD * rayon::current_num_threads();
            let batch: Vec<Vec<Patch>> = tasks.by_ref().take(size).collect();
            if batch.is_empty() {
                return Ok(sums);
            }
            let results: Vec<Result<Vec<f64>>> = (batch.par_iter().with_max_len(1))
                .map(|task| {
                    token.check()?;
                    let slot = &workers[rayon::current_thread_index().unwrap_or(0) % workers.len()];
                    let mut slot = slot.lock().unwrap_or_else(PoisonError::into_inner);
                    let worker = match &mut *slot {
                        Some(worker) => worker,
                        none => none.insert(PatchWorker::new(request)?),
                    };
                    let mut results = Vec::new();
                    for patch in task {
                        worker.run(simd, patch, &mut results)?;
                    }
                    token.advance(task.iter().map(Patch::pairs).sum());
                    Ok(results)
                })
                .collect();
            for (task, results) in batch.iter().zip(results) {
                request.add_results(task, &results?, &mut sums);
            }
        }
    }
}
