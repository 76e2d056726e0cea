//! Evaluates a kernel on a sampler's tuples and reduces the values.
//!
//! A job is split into chunks at fixed offsets, and chunk sums are added exactly. So the result
//! does not depend on which thread or machine processed which chunk.

mod by_row;
mod chunk;
mod effects;
mod prefetch;
mod totals;
mod window_filter;

use std::ops::Range;
use std::slice::from_ref;

pub use by_row::RowSums;
use chunk::{Chunk, iter_spans};
pub use effects::Enumeration;
use rayon::prelude::*;
use totals::TotalsDetail;
pub use totals::{Totals, ValueTotals};
pub use window_filter::{FilteredValues, ValueWindow};

use crate::error::{Error, Result};
use crate::kernel::Kernel;
use crate::memory::{append, try_collect, try_par_collect, try_reserve};
use crate::parallel::CancellationToken;
use crate::require;
use crate::sampler::{Sampler, TupleBatch};
use crate::vectors::is_all_finite;

/// A range of one sampler's tuples.
#[derive(Clone)]
pub struct Job<'a> {
    pub sampler: &'a dyn Sampler,
    pub range: Range<u64>,
}

impl Job<'_> {
    pub fn tuple_count(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start)
    }
}

/// A job's values, tuple by tuple, and the tuples' weights.
#[derive(Debug, Default)]
pub struct WeightedValues {
    pub values: Vec<f64>,
    pub weights: Vec<f64>,
}

pub struct Engine<'a> {
    pub kernel: &'a dyn Kernel,
    pub token: &'a CancellationToken,
    /// Tuples per call of the kernel.
    pub chunk_len: usize,
    /// Whether to use the current rayon pool, or this thread alone.
    pub parallel: bool,
    /// Whether a second thread may prefetch tuples when `parallel` is false.
    pub prefetches: bool,
}

/// Tasks per thread: enough to balance the load, with negligible scheduling overhead.
const TASKS_PER_THREAD: u64 = 32;
/// Minimum tuples in all jobs, and per chunk, at which a prefetch thread saves time.
const MIN_PREFETCH_TUPLES: u64 = 3 << 14;
const MIN_PREFETCH_CHUNK: u64 = 1 << 10;

impl Engine<'_> {
    /// Computes each job's sum of weight × (value − `centre`). `with_dispersion` adds the sum of
    /// squares, the range and the largest term.
    pub fn compute_totals(
        &self,
        jobs: &[Job],
        centre: &[f64],
        with_dispersion: bool,
    ) -> Result<Vec<Totals>> {
        let detail = if with_dispersion {
            TotalsDetail::Peak
        } else {
            TotalsDetail::Sum
        };
        let partials = self.fold_tasks(jobs, |totals: &mut Totals, tuples, values| {
            totals.add(tuples, values, centre, detail)
        })?;
        partials.into_iter().map(Totals::merge_all).collect()
    }

    /// Lists each job's values and weights, for the tuples of non-zero weight.
    pub fn list_values(&self, jobs: &[Job]) -> Result<Vec<WeightedValues>> {
        let partials = self.fold_tasks(jobs, |output: &mut WeightedValues, tuples, values| {
            require_finite(tuples, values)?;
            try_reserve(&mut output.values, values.len())?;
            if values.len() == tuples.len() {
                output.values.extend_from_slice(values);
            } else {
                for index in 0..tuples.len() {
                    output
                        .values
                        .extend(values[index..].iter().step_by(tuples.len()));
                }
            }
            append(&mut output.weights, &tuples.weights)
        })?;
        let join = |partials: Vec<WeightedValues>| {
            let mut partials = partials.into_iter();
            let mut merged = partials.next().unwrap_or_default();
            for partial in partials {
                append(&mut merged.values, &partial.values)?;
                append(&mut merged.weights, &partial.weights)?;
            }
            Ok(merged)
        };
        partials.into_iter().map(join).collect()
    }

    /// Filters the kernel's last output through each of `windows`, for each job. The other outputs
    /// are reduced as by `compute_totals`, and each needs an entry in `centre`.
    pub fn filter_values(
        &self,
        jobs: &[Job],
        centre: &[f64],
        windows: &[ValueWindow],
    ) -> Result<Vec<(Totals, Vec<FilteredValues>)>> {
        let partials = self.fold_tasks(
            jobs,
            |state: &mut (Totals, Vec<FilteredValues>), tuples, values| {
                let (totals, filtered) = state;
                let (leading, last) = values.split_at(values.len() - tuples.len());
                require_finite(tuples, last)?;
                totals.add(tuples, leading, centre, TotalsDetail::Peak)?;
                resize_filtered(filtered, windows.len())?;
                let mut pairs = filtered.iter_mut().zip(windows);
                pairs.try_for_each(|(output, &window)| output.add(window, last, &tuples.weights))
            },
        )?;
        let join = |partials: Vec<(Totals, Vec<FilteredValues>)>| {
            let (totals, partials): (Vec<_>, Vec<_>) = partials.into_iter().unzip();
            let mut merged = Vec::new();
            resize_filtered(&mut merged, windows.len())?;
            for partial in partials {
                (merged.iter_mut().zip(&partial))
                    .try_for_each(|(output, later)| output.append(later))?;
            }
            Ok((Totals::merge_all(totals)?, merged))
        };
        partials.into_iter().map(join).collect()
    }

    /// Computes each job's row sums of value − `centre`; an empty `centre` means the first tuple's
    /// values. Row sums are not exact, so each job runs on one thread.
    pub fn compute_row_sums(&self, jobs: &[Job], centre: &[f64]) -> Result<Vec<RowSums>> {
        self.map_jobs(jobs, |job| {
            let both_orders = job.sampler.has_both_orders();
            let boundaries = job.range.start | job.range.end | self.chunk_len as u64;
            require!(
                !both_orders || boundaries.is_multiple_of(2),
                "the job's range and chunk_len must be even, to keep both orders of a pair together"
            );
            let mut sums = RowSums::with_centre(centre)?;
            self.visit_chunks(from_ref(job), |_, tuples, values| {
                if both_orders {
                    by_row::merge_both_orders(tuples, values)?;
                }
                sums.add(job.sampler.shape(), tuples, values)
            })?;
            Ok(sums)
        })
    }

    /// Splits each job into consecutive tasks of whole chunks, and applies `fold` within each.
    fn fold_tasks<T: Default + Send>(
        &self,
        jobs: &[Job],
        fold: impl Fn(&mut T, &TupleBatch, &[f64]) -> Result<()> + Sync,
    ) -> Result<Vec<Vec<T>>> {
        if !self.parallel {
            let mut states = try_collect(jobs.iter().map(|_| vec![T::default()]))?;
            self.visit_chunks(jobs, |job, tuples, values| {
                fold(&mut states[job][0], tuples, values)
            })?;
            return Ok(states);
        }
        let tuple_count: u64 = jobs.iter().map(Job::tuple_count).sum();
        let task_count = rayon::current_num_threads() as u64 * TASKS_PER_THREAD;
        let step = (tuple_count / task_count)
            .max(1)
            .next_multiple_of(self.chunk_len as u64);
        self.map_jobs(jobs, |job| {
            let starts = job.range.clone().step_by(step as usize);
            let make_task = |start| Job {
                sampler: job.sampler,
                range: start..job.range.end.min(start + step),
            };
            self.map_jobs(&starts.map(make_task).collect::<Vec<_>>(), |task| {
                let mut state = T::default();
                self.visit_chunks(from_ref(task), |_, tuples, values| {
                    fold(&mut state, tuples, values)
                })?;
                Ok(state)
            })
        })
    }

    fn map_jobs<T: Send>(
        &self,
        jobs: &[Job],
        work: impl Fn(&Job) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        if !self.parallel {
            return jobs.iter().map(work).collect();
        }
        // One failure stops the other threads; their cancellations must not hide its cause.
        let stop_on_error = |job| work(job).inspect_err(|_| self.token.cancel());
        let mut results = try_par_collect(jobs.par_iter().with_max_len(1).map(stop_on_error))?;
        let is_cause = |result: &Result<T>| !matches!(result, Ok(_) | Err(Error::Cancelled));
        if let Some(cause) = results.iter().position(is_cause) {
            results.swap(0, cause);
        }
        results.into_iter().collect()
    }

    /// Calls `visit(job index, tuples, values)` for each chunk, in order.
    fn visit_chunks(
        &self,
        jobs: &[Job],
        mut visit: impl FnMut(usize, &TupleBatch, &mut [f64]) -> Result<()>,
    ) -> Result<()> {
        require!(
            jobs.iter().all(|job| job.range.end <= job.sampler.count()),
            "a job's range exceeds its sampler's tuple count"
        );
        let mut evaluate = |chunk: &mut Chunk| {
            let (tuples, buffers) = (&chunk.tuples, &mut chunk.buffers);
            self.token.check()?;
            if !tuples.is_empty() {
                self.kernel.evaluate(tuples, buffers, self.token)?;
                visit(chunk.span.job, tuples, &mut buffers.values)?;
            }
            self.token.advance(chunk.span.len as u64);
            Ok(())
        };
        let mut chunk = Chunk::take_cached();
        let tuple_count: u64 = jobs.iter().map(Job::tuple_count).sum();
        let typical_chunk_len = (self.chunk_len as u64).min(tuple_count / jobs.len().max(1) as u64);
        let prefetched = (self.prefetches
            && tuple_count >= MIN_PREFETCH_TUPLES
            && typical_chunk_len >= MIN_PREFETCH_CHUNK)
            .then(|| prefetch::visit_chunks(self, jobs, &mut chunk, &mut evaluate));
        let result = prefetched.flatten().unwrap_or_else(|| {
            iter_spans(jobs, self.chunk_len).try_for_each(|span| {
                chunk.draw(self, jobs, span)?;
                evaluate(&mut chunk)
            })
        });
        chunk.store_in_cache();
        result
    }
}

fn resize_filtered(filtered: &mut Vec<FilteredValues>, len: usize) -> Result<()> {
    try_reserve(filtered, len - filtered.len())?;
    filtered.resize_with(len, FilteredValues::default);
    Ok(())
}

fn require_finite(tuples: &TupleBatch, values: &[f64]) -> Result<()> {
    if is_all_finite(values) {
        return Ok(());
    }
    let index = values.iter().position(|value| !value.is_finite());
    Err(Error::NotFinite(
        tuples.tuple(index.unwrap_or(0) % tuples.len()),
    ))
}
