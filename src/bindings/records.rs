//! Converts the engine's totals to picklable Python objects, and merges them.

use numpy::PyArray1;
use pyo3::prelude::*;

use super::support::{List, into_numpy, run_guarded};
use crate::engine::{Totals, ValueTotals};
use crate::error::Result;
use crate::memory::{
    allocate_capacity, allocate_filled, ensure_reserve, require_free_memory, try_collect,
};
use crate::require;
use crate::sum::ExactSum;

/// The evaluation count and, per kernel output: the partials of the exact sum and of the sum of
/// squares, the minimum and the maximum.
pub type TotalsRecord = (u64, Vec<(Vec<f64>, Vec<f64>, f64, f64)>);

/// For each value of the kernel: its largest term, and the rows of that tuple.
pub type Peaks = Vec<(f64, Vec<usize>)>;

/// Fails unless the Python records of `totals_by_job` fit in memory. PyO3 would panic.
pub fn require_memory_for_records<'a>(
    totals_by_job: impl Iterator<Item = &'a Totals>,
) -> Result<()> {
    // Upper bounds on the bytes of two tuples with three lists, and of a number in a list.
    let bytes = |value_totals: &ValueTotals| {
        960 + 64
            * (value_totals.sum.partials().len()
                + value_totals.squares.partials().len()
                + value_totals.peak_rows.len())
    };
    require_free_memory(
        totals_by_job
            .flat_map(|totals| &totals.by_value)
            .map(bytes)
            .sum(),
    )
}

pub fn to_record(totals: Totals) -> TotalsRecord {
    let by_value = totals.by_value.iter().map(|value_totals| {
        let (sum, squares) = (value_totals.sum.partials(), value_totals.squares.partials());
        (
            sum.to_vec(),
            squares.to_vec(),
            value_totals.low,
            value_totals.high,
        )
    });
    (totals.evaluations, by_value.collect())
}

pub fn to_record_and_peaks(mut totals: Totals) -> (TotalsRecord, Peaks) {
    let by_value = totals.by_value.iter_mut();
    let peaks = by_value.map(|value_totals| {
        (
            value_totals.peak,
            std::mem::take(&mut value_totals.peak_rows),
        )
    });
    let peaks = peaks.collect();
    (to_record(totals), peaks)
}

/// A `TotalsRecord` and its `Peaks`, which may be empty, as received from Python.
type PartialTotals = (
    (u64, List<(List<f64>, List<f64>, f64, f64)>),
    List<(f64, List<usize>)>,
);

fn restore_totals(((evaluations, records), peaks): PartialTotals) -> Result<Totals> {
    let restore_sum = |partials: List<f64>| {
        let mut sum = ExactSum::default();
        partials.0.into_iter().for_each(|term| sum.add(term));
        sum
    };
    let (mut by_value, mut peaks) = (allocate_capacity(records.0.len())?, peaks.0.into_iter());
    for (sum, squares, low, high) in records.0 {
        ensure_reserve()?;
        let (peak, peak_rows) = peaks
            .next()
            .map_or((0.0, Vec::new()), |(peak, rows)| (peak, rows.0));
        let (sum, squares) = (restore_sum(sum), restore_sum(squares));
        by_value.push(ValueTotals {
            sum,
            squares,
            low,
            high,
            peak,
            peak_rows,
        });
    }
    Ok(Totals {
        by_value,
        evaluations,
    })
}

/// Merges each job's partial totals, with the same bits however it was split. Returns the
/// evaluation count; the sums, sums of squares, minima, maxima and peaks (5 × jobs × values); and
/// the peaks' rows (jobs × values × slots), which are −1 where a job has none.
#[pyfunction]
#[allow(clippy::type_complexity)]
fn merged_totals(
    py: Python<'_>,
    jobs: List<List<PartialTotals>>,
    values: usize,
    slots: usize,
) -> PyResult<(u64, Bound<'_, PyArray1<f64>>, Bound<'_, PyArray1<i64>>)> {
    let (entries, mut evaluations) = (jobs.0.len() * values, 0);
    let (mut table, mut rows) = (
        allocate_filled(0.0, 5 * entries)?,
        allocate_filled(-1, entries * slots)?,
    );
    run_guarded(|| {
        let empty = ValueTotals::default();
        for (job, partials) in jobs.0.into_iter().enumerate() {
            let partials = try_collect(partials.0.into_iter().map(restore_totals))?;
            let totals = Totals::merge_all(partials.into_iter().collect::<Result<_>>()?)?;
            evaluations += totals.evaluations;
            for value in 0..values {
                let (value_totals, index) = (
                    totals.by_value.get(value).unwrap_or(&empty),
                    job * values + value,
                );
                require!(
                    value_totals.sum.value().is_finite(),
                    "the sum of the kernel's values overflows; rescale the data or kernel"
                );
                // An overflow can leave NaN, which `min` turns into infinity.
                let squares = value_totals.squares.value().min(f64::INFINITY);
                let fields = [
                    value_totals.sum.value(),
                    squares,
                    value_totals.low,
                    value_totals.high,
                    value_totals.peak.max(0.0),
                ];
                for (field_index, field) in fields.into_iter().enumerate() {
                    table[field_index * entries + index] = field;
                }
                for (output, &row) in rows[index * slots..][..slots]
                    .iter_mut()
                    .zip(&value_totals.peak_rows)
                {
                    *output = row as i64;
                }
            }
        }
        Ok(())
    })?;
    Ok((evaluations, into_numpy(py, table)?, into_numpy(py, rows)?))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(merged_totals, module)?)
}
