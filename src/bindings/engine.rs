//! Bindings of the engine's reductions: totals, listed values, filtered values and row sums.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use super::expansion::ExpansionArrays;
use super::kernel::KernelSource;
use super::records::{
    Peaks, TotalsRecord, require_memory_for_records, to_record, to_record_and_peaks,
};
use super::sampler::PySampler;
use super::support::{List, OutputArray, Runtime, into_numpy, run_guarded};
use crate::engine::{Engine, Enumeration, FilteredValues, Job, RowSums, Totals, ValueWindow};
use crate::error::Result;
use crate::kernel::{Indicators, Kernel};
use crate::memory::{allocate_capacity, require_free_memory};
use crate::parallel::CancellationToken;
use crate::sampler::{Expanded, Shape};

/// A kernel, its jobs as (sampler, start, stop), the chunk size and the runtime; then an
/// expansion for each sample, if any has counts or weights; then the thresholds, if the kernel's
/// value is to be replaced by its indicators.
#[derive(FromPyObject)]
struct EngineRequest<'py>(
    KernelSource<'py>,
    Vec<(Py<PySampler>, u64, u64)>,
    usize,
    Runtime<'py>,
    Vec<ExpansionArrays<'py>>,
    // Not a `List`: the derive would turn its `MemoryError` into a `TypeError`. They are few.
    Vec<f64>,
);

impl EngineRequest<'_> {
    fn run<T: Send>(&self, reduce: impl FnOnce(Engine, &[Job]) -> Result<T> + Send) -> PyResult<T> {
        self.run_with_value(false, reduce)
    }

    /// Runs `reduce`. With `keeps_value`, the kernel's value is appended after any indicators.
    fn run_with_value<T: Send>(
        &self,
        keeps_value: bool,
        reduce: impl FnOnce(Engine, &[Job]) -> Result<T> + Send,
    ) -> PyResult<T> {
        let Self(source, jobs, chunk_len, runtime, arrays, thresholds) = self;
        let expansions = arrays.iter().map(ExpansionArrays::as_expansion);
        let expansions = expansions.collect::<PyResult<Vec<_>>>()?;
        let scale = arrays.iter().map(|item| item.scale).product();
        let expanded = (jobs.iter().filter(|_| !expansions.is_empty()))
            .map(|job| Expanded::new(&*job.0.get().0, &expansions, scale))
            .collect::<Result<Vec<_>>>()?;
        let jobs: Vec<_> = (jobs.iter().enumerate())
            .map(|(index, (sampler, start, stop))| Job {
                sampler: expanded.get(index).map_or(&*sampler.get().0, |item| item),
                range: *start..*stop,
            })
            .collect();
        let kernel = source.build_kernel()?;
        let parallel = !source.should_run_inline(jobs.iter().map(Job::tuple_count).sum());
        let indicators = Indicators {
            inner: &*kernel,
            thresholds,
            keeps_value,
        };
        let kernel: &dyn Kernel = match keeps_value || !thresholds.is_empty() {
            true => &indicators,
            false => &*kernel,
        };
        let chunk_len = (*chunk_len).max(1);
        let prefetches = !parallel && runtime.workers > 1;
        let start = |token: &CancellationToken| {
            reduce(
                Engine {
                    kernel,
                    token,
                    chunk_len,
                    parallel,
                    prefetches,
                },
                &jobs,
            )
        };
        if parallel {
            runtime.run(start)
        } else {
            let token = CancellationToken::default();
            let result = run_guarded(|| start(&token))?;
            // A Python kernel has reported its own progress.
            if !matches!(source, KernelSource::Callback { .. }) {
                runtime.report_progress(&token)?;
            }
            Ok(result)
        }
    }
}

#[pyfunction]
fn totals(
    work: EngineRequest,
    centre: List<f64>,
    spread: bool,
) -> PyResult<Vec<(TotalsRecord, Peaks)>> {
    let totals = work.run(|engine, jobs| engine.compute_totals(jobs, &centre.0, spread))?;
    require_memory_for_records(totals.iter())?;
    Ok(totals.into_iter().map(to_record_and_peaks).collect())
}

/// The fields of `FilteredValues`, with each exact sum as its partials.
type RawFilteredValues<'py> = ([Vec<f64>; 4], OutputArray<'py>, OutputArray<'py>);

/// Returns, for each job, the `totals` of the indicators and the values filtered by each window.
#[pyfunction]
#[allow(clippy::type_complexity)]
fn sifted<'py>(
    py: Python<'py>,
    work: EngineRequest,
    centre: List<f64>,
    windows: List<ValueWindow>,
) -> PyResult<Vec<((TotalsRecord, Peaks), Vec<RawFilteredValues<'py>>)>> {
    let jobs = work.run_with_value(true, |engine, jobs| {
        engine.filter_values(jobs, &centre.0, &windows.0)
    })?;
    require_memory_for_records(jobs.iter().map(|job| &job.0))?;
    require_free_memory(2048 * jobs.len() * windows.0.len())?;
    let to_raw = |filtered: FilteredValues| {
        let outer_weights = filtered.outer_weights.map(|sum| sum.partials().to_vec());
        Ok((
            outer_weights,
            into_numpy(py, filtered.values)?,
            into_numpy(py, filtered.weights)?,
        ))
    };
    let convert = |(totals, by_window): (Totals, Vec<FilteredValues>)| {
        let by_window = by_window.into_iter().map(to_raw).collect::<PyResult<_>>()?;
        Ok((to_record_and_peaks(totals), by_window))
    };
    jobs.into_iter().map(convert).collect()
}

#[pyfunction]
fn listings<'py>(
    py: Python<'py>,
    work: EngineRequest,
) -> PyResult<Vec<(OutputArray<'py>, OutputArray<'py>)>> {
    let listings = work
        .run(|engine, jobs| engine.list_values(jobs))?
        .into_iter();
    listings
        .map(|job| Ok((into_numpy(py, job.values)?, into_numpy(py, job.weights)?)))
        .collect()
}

/// For each job its record, its centre, and its sums by row: a flat (values, slots, rows) array.
#[pyfunction]
fn row_sums<'py>(
    py: Python<'py>,
    work: EngineRequest,
    centre: List<f64>,
) -> PyResult<Vec<(TotalsRecord, Vec<f64>, OutputArray<'py>)>> {
    let jobs = work.run(|engine, jobs| engine.compute_row_sums(jobs, &centre.0))?;
    require_memory_for_records(jobs.iter().map(|sums| &sums.totals))?;
    let convert = |sums: RowSums| {
        let by_row = into_numpy(py, sums.by_row)?;
        Ok((to_record(sums.totals), sums.centre, by_row))
    };
    jobs.into_iter().map(convert).collect()
}

/// Takes the sums by row and the mean of each of the kernel's values. Returns the effects of the
/// rows as a flat (values, rows) array, and how much of each value's variance they explain.
#[pyfunction]
fn row_effects<'py>(
    sums: PyReadonlyArray1<'py, f64>,
    means: List<f64>,
    shape: (Vec<usize>, Vec<usize>),
    shares: Vec<PyReadonlyArray1<f64>>,
    tuples: f64,
    symmetric: bool,
) -> PyResult<(OutputArray<'py>, Vec<f64>)> {
    let (py, sums, shape) = (sums.py(), sums.as_slice()?, Shape::new(shape.0, shape.1)?);
    let shares = shares.iter().map(|shares| shares.as_slice());
    let enumeration = Enumeration {
        shape: &shape,
        row_fractions: &shares.collect::<std::result::Result<Vec<_>, _>>()?,
        tuple_count: tuples,
        symmetric,
    };
    let mut effects = allocate_capacity(means.0.len() * shape.sizes().iter().sum::<usize>())?;
    let explained = run_guarded(|| {
        (sums.chunks(shape.slot_row_count()).zip(means.0))
            .map(|(sums, mean)| enumeration.append_effects(sums, mean, &mut effects))
            .collect()
    })?;
    require_free_memory(64 * sums.len() / shape.slot_row_count())?;
    Ok((into_numpy(py, effects)?, explained))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(totals, module)?)?;
    module.add_function(wrap_pyfunction!(sifted, module)?)?;
    module.add_function(wrap_pyfunction!(listings, module)?)?;
    module.add_function(wrap_pyfunction!(row_effects, module)?)?;
    module.add_function(wrap_pyfunction!(row_sums, module)?)
}
