//! Exact quantiles over pairs of rows.

use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::exact::SortableArray;
use super::support::{OutputArray, Runtime, SORT_PASSES, into_numpy};
use crate::memory::try_collect;
use crate::quantile::distinct_rows::RowWeights;
use crate::quantile::slopes::Slopes;
use crate::quantile::sorted_pairs::SortedPairs;
use crate::quantile::{Selection, ValueLayer};

/// The weight fractions below a layer and up to its end, its values, and their cumulative fractions
/// unless they are a sample.
type RawLayer<'py> = (f64, f64, OutputArray<'py>, Option<OutputArray<'py>>);

/// The values of all pairs of rows, which are never listed.
#[pyclass(frozen, module = "icudo_rs._core")]
struct PairValues {
    selection: Selection,
    rows: usize,
}

#[pymethods]
impl PairValues {
    #[new]
    fn new(
        form: &str,
        columns: Vec<SortableArray>,
        masses: Vec<Option<PyReadonlyArray1<u64>>>,
        are_weights: bool,
        runtime: Runtime,
    ) -> PyResult<Self> {
        let columns = columns.iter().map(SortableArray::column);
        let columns = columns.collect::<PyResult<Vec<_>>>()?;
        let masses = masses.iter().map(|array| {
            Ok(RowWeights {
                by_row: array.as_ref().map(|array| array.as_slice()).transpose()?,
                are_weights,
            })
        });
        let masses = masses.collect::<PyResult<Vec<_>>>()?;
        let rows = columns.iter().map(|column| column.rows()).sum();
        let selection = runtime.run_over(SORT_PASSES * rows, |token| {
            Ok(Some(match (form, &columns[..], &masses[..]) {
                ("gaps", &[x], &[weights]) => Selection::new(
                    SortedPairs::from_absolute_differences(x, weights, token)?,
                    token,
                )?,
                ("midpoints", &[x], &[weights]) => {
                    Selection::new(SortedPairs::from_midpoints(x, weights, token)?, token)?
                }
                ("differences", &[x, y], &[x_weights, y_weights]) => Selection::new(
                    SortedPairs::from_differences([(x, x_weights), (y, y_weights)], token)?,
                    token,
                )?,
                ("slopes", &[x, y], &[weights]) => {
                    Selection::new(Slopes::new(x, y, weights, token)?, token)?
                }
                _ => return Ok(None),
            }))
        })?;
        let unknown = || PyValueError::new_err(format!("no form {form:?} takes these columns"));
        Ok(Self {
            selection: selection.ok_or_else(unknown)?,
            rows,
        })
    }

    #[getter]
    fn total(&self) -> u128 {
        self.selection.total()
    }

    fn select<'py>(
        &self,
        ranks: [u128; 2],
        reach: f64,
        runtime: Runtime<'py>,
    ) -> PyResult<([f64; 2], Vec<RawLayer<'py>>)> {
        let (values, layers) = runtime.run_over(8 * SORT_PASSES * self.rows, |token| {
            self.selection.select(ranks, reach, token)
        })?;
        let (py, total) = (runtime.py(), self.selection.total() as f64);
        let to_fraction = |weight: u128| weight as f64 / total;
        let to_raw = |layer: ValueLayer| {
            let fractions = (layer.cumulative)
                .map(|weights| into_numpy(py, try_collect(weights.into_iter().map(to_fraction))?))
                .transpose()?;
            let (below, through) = (to_fraction(layer.below), to_fraction(layer.through));
            Ok((below, through, into_numpy(py, layer.values)?, fractions))
        };
        Ok((
            values,
            layers.into_iter().map(to_raw).collect::<PyResult<_>>()?,
        ))
    }

    fn influence<'py>(
        &self,
        value: f64,
        or_at: bool,
        runtime: Runtime<'py>,
    ) -> PyResult<(f64, OutputArray<'py>, bool)> {
        let (fraction, influence, has_row_in_all_pairs) = runtime
            .run_over(SORT_PASSES * self.rows, |token| {
                self.selection.compute_influence(value, or_at, token)
            })?;
        Ok((
            fraction,
            into_numpy(runtime.py(), influence)?,
            has_row_in_all_pairs,
        ))
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<PairValues>()
}
