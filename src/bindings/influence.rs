//! Exact statistics with weights or counts, and with each row's influence.

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::exact::{FlagArray, FloatArray, SortableArray, borrow_survival_columns};
use super::support::{Runtime, SORT_PASSES, into_numpy};
use crate::error::Result;
use crate::exact::influence::Influence;
use crate::exact::sample::Sample;
use crate::exact::{
    auc, concordance, dcov, energy, gini, graded_loss, hinge, kendall, lehmann, variance, vus,
};
use crate::parallel::CancellationToken;

/// Each sample's weights or counts, or `None` for unit weights.
type WeightArrays<'py> = Vec<Option<FloatArray<'py>>>;
/// The fields of an `Influence`.
type InfluenceResult<'py> = PyResult<(Vec<f64>, Vec<Bound<'py, PyArray1<f64>>>, Option<Vec<f64>>)>;
/// The arguments `masses`, `are_counts` and `runtime`.
type WeightOptions<'py> = (WeightArrays<'py>, bool, Runtime<'py>);

/// Runs `work` on samples with these `row_counts`. Its cost is about `pass_count` passes over them.
fn run_on_samples<'py>(
    row_counts: &[usize],
    pass_count: usize,
    (masses, are_counts, runtime): WeightOptions<'py>,
    work: impl FnOnce(&[Sample], &CancellationToken) -> Result<Influence> + Send,
) -> InfluenceResult<'py> {
    let (actual, expected) = (masses.len(), row_counts.len());
    if actual != expected {
        let message =
            format!("masses has {actual} entries, but needs {expected}: one for each sample");
        return Err(PyValueError::new_err(message));
    }
    let weights = (masses.iter()).map(|array| array.as_ref().map(FloatArray::as_slice).transpose());
    let weights = weights.collect::<std::result::Result<Vec<_>, _>>()?;
    let result = runtime.run_over(
        pass_count.saturating_mul(row_counts.iter().sum()),
        |token| {
            let samples = row_counts.iter().zip(weights);
            let samples =
                samples.map(|(&count, weights)| Sample::new(count, weights, are_counts, token));
            work(&samples.collect::<Result<Vec<_>>>()?, token)
        },
    )?;
    let arrays = (result.row_influence.into_iter()).map(|values| into_numpy(runtime.py(), values));
    Ok((
        result.means,
        arrays.collect::<PyResult<_>>()?,
        result.second_order,
    ))
}

/// Defines each function under its Python name, and `register`. Python passes `masses`,
/// `are_counts` and `runtime` after the listed parameters, and the body receives them as `options`.
macro_rules! define_influence_functions {
    ($($python_name:literal
        fn $name:ident($($parameter:ident: $type:ty),*; $options:ident) $body:block
    )*) => {
        $(#[pyfunction(name = $python_name)]
        fn $name<'py>(
            $($parameter: $type,)*
            masses: WeightArrays<'py>,
            are_counts: bool,
            runtime: Runtime<'py>,
        ) -> InfluenceResult<'py> {
            let $options = (masses, are_counts, runtime);
            $body
        })*

        pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
            $(module.add_function(wrap_pyfunction!($name, module)?)?;)*
            module.add_function(wrap_pyfunction!(compute_flagged_auc_influence, module)?)
        }
    };
}

define_influence_functions! {
    "variance_influence"
    fn compute_variance_influence(x: FloatArray; options) {
        let x = x.as_slice()?;
        run_on_samples(&[x.len()], 4, options, |samples, token| {
            variance::compute_influence(x, &samples[0], token)
        })
    }

    "gini_influence"
    fn compute_gini_influence(x: FloatArray, with_mean: bool; options) {
        let x = x.as_slice()?;
        run_on_samples(&[x.len()], SORT_PASSES, options, |samples, token| match with_mean {
            true => gini::compute_influence::<2>(x, &samples[0], token),
            false => gini::compute_influence::<1>(x, &samples[0], token),
        })
    }

    "auc_influence"
    fn compute_auc_influence(x: SortableArray, y: SortableArray; options) {
        let (x, y) = (x.column()?, y.column()?);
        run_on_samples(&[x.rows(), y.rows()], SORT_PASSES, options, |samples, token| {
            auc::compute_influence([x, y], &[samples[0], samples[1]], token)
        })
    }

    "lehmann_influence"
    fn compute_lehmann_influence(x: SortableArray, y: SortableArray; options) {
        let (x, y) = (x.column()?, y.column()?);
        run_on_samples(&[x.rows(), y.rows()], 2 * SORT_PASSES, options, |samples, token| {
            lehmann::compute_influence([x, y], &[samples[0], samples[1]], token)
        })
    }

    "vus_influence"
    fn compute_vus_influence(groups: Vec<SortableArray>; options) {
        let groups: Vec<_> = groups.iter().map(SortableArray::column).collect::<PyResult<_>>()?;
        let row_counts: Vec<usize> = groups.iter().map(|group| group.rows()).collect();
        run_on_samples(&row_counts, SORT_PASSES, options, |samples, token| {
            vus::compute_influence(&groups, samples, token)
        })
    }

    "hinge_influence"
    fn compute_hinge_influence(x: FloatArray, y: FloatArray; options) {
        let (x, y) = (x.as_slice()?, y.as_slice()?);
        run_on_samples(&[x.len(), y.len()], SORT_PASSES, options, |samples, token| {
            hinge::compute_influence([x, y], &[samples[0], samples[1]], token)
        })
    }

    "energy_influence"
    fn compute_energy_influence(x: FloatArray, y: FloatArray; options) {
        let (x, y) = (x.as_slice()?, y.as_slice()?);
        run_on_samples(&[x.len(), y.len()], SORT_PASSES, options, |samples, token| {
            energy::compute_influence([x, y], &[samples[0], samples[1]], token)
        })
    }

    "kendall_influence"
    fn compute_kendall_influence(x: SortableArray, y: SortableArray, with_ties: bool; options) {
        let (x, y) = (x.column()?, y.column()?);
        run_on_samples(&[x.rows()], 2 * SORT_PASSES, options, |samples, token| {
            kendall::compute_influence([x, y], with_ties, &samples[0], token)
        })
    }

    "concordance_influence"
    fn compute_harrell_influence(
        time: SortableArray, event: FlagArray, risk: SortableArray; options
    ) {
        let columns = borrow_survival_columns(&time, &event, &risk)?;
        run_on_samples(&[columns.event.len()], 2 * SORT_PASSES, options, |samples, token| {
            concordance::compute_harrell_influence(columns, &samples[0], token)
        })
    }

    "uno_influence"
    fn compute_uno_influence(
        time: SortableArray, event: FlagArray, risk: SortableArray, counted: FlagArray; options
    ) {
        let columns = borrow_survival_columns(&time, &event, &risk)?;
        let is_counted = counted.as_slice()?;
        run_on_samples(&[columns.event.len()], 2 * SORT_PASSES, options, |samples, token| {
            concordance::compute_uno_influence(columns, is_counted, &samples[0], token)
        })
    }

    "graded_loss_influence"
    fn compute_graded_loss_influence(
        scores: FloatArray, grades: PyReadonlyArray1<i64>, logistic: bool; options
    ) {
        let (scores, grades) = (scores.as_slice()?, grades.as_slice()?);
        let pass_count = if logistic { scores.len() } else { SORT_PASSES };
        run_on_samples(&[scores.len()], pass_count, options, |samples, token| {
            graded_loss::compute_influence(scores, grades, logistic, &samples[0], token)
        })
    }

    "dcov_influence"
    fn compute_dcov_influence(x: FloatArray, y: FloatArray, each_margin: bool; options) {
        let (x, y) = (x.as_slice()?, y.as_slice()?);
        run_on_samples(&[x.len()], 2 * SORT_PASSES, options, |samples, token| match each_margin {
            true => dcov::compute_influence::<3>([x, y], &samples[0], token),
            false => dcov::compute_influence::<1>([x, y], &samples[0], token),
        })
    }
}

#[pyfunction(name = "auc_in_row_order")]
fn compute_flagged_auc_influence<'py>(
    scores: SortableArray,
    flags: FlagArray,
    scales: [f64; 2],
    runtime: Runtime<'py>,
) -> PyResult<(f64, [f64; 2], Bound<'py, PyArray1<f64>>)> {
    let (scores, flags) = (scores.column()?, flags.as_slice()?);
    let (auc, square_sums, influence) = runtime.run_over(SORT_PASSES * flags.len(), |token| {
        auc::compute_flagged_influence(scores, flags, scales, token)
    })?;
    Ok((auc, square_sums, into_numpy(runtime.py(), influence)?))
}
