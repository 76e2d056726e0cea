//! The Python handle on a sampler of any design.

use std::sync::Arc;

use numpy::{PyArray1, PyArray2, PyArrayMethods};
use pyo3::prelude::*;

use super::support::{BadTuple, List, Runtime, into_numpy, run_guarded};
use crate::memory::allocate_capacity;
use crate::require;
use crate::sampler::{Sampler, TupleBatch};

const BATCH_SIZE: usize = 4096;

#[pyclass(frozen, name = "Sampler", module = "icudo_rs._core")]
pub struct PySampler(pub Arc<dyn Sampler>);

impl PySampler {
    pub fn new(sampler: impl Sampler + 'static) -> Self {
        Self(Arc::new(sampler))
    }
}

type RowsAndWeights<'py> = (Bound<'py, PyArray2<i64>>, Bound<'py, PyArray1<f64>>);

#[pymethods]
impl PySampler {
    #[getter]
    fn count(&self) -> u64 {
        self.0.count()
    }

    /// Returns the rows (tuples × slots) and weights of tuples `start..stop`, omitting zero
    /// weights.
    fn tuples<'py>(
        &self,
        start: u64,
        stop: u64,
        runtime: Runtime<'py>,
    ) -> PyResult<RowsAndWeights<'py>> {
        let slots = self.0.shape().slots();
        let (rows, weights) = runtime.run(|token| {
            require!(
                start <= stop && stop <= self.0.count(),
                "start={start} and stop={stop} must satisfy start <= stop <= {}",
                self.0.count()
            );

            let len = (stop - start) as usize;
            let (mut rows, mut weights) = (
                allocate_capacity(len.saturating_mul(slots))?,
                allocate_capacity(len)?,
            );
            let mut tuples = TupleBatch::default();
            for first in (start..stop).step_by(BATCH_SIZE) {
                token.check()?;
                tuples.try_resize(slots, (stop - first).min(BATCH_SIZE as u64) as usize)?;
                self.0.fill(first, &mut tuples);
                tuples.drop_zero_weights();
                for index in 0..tuples.len() {
                    rows.extend((0..slots).map(|slot| tuples.slot(slot)[index] as i64));
                }
                weights.extend_from_slice(&tuples.weights);
            }
            Ok((rows, weights))
        })?;
        let rows = into_numpy(runtime.py(), rows)?.reshape([weights.len(), slots])?;
        Ok((rows, into_numpy(runtime.py(), weights)?))
    }

    /// Returns the rows (tuples × slots) of the tuples whose indices are `numbers`.
    fn tuples_at<'py>(
        &self,
        py: Python<'py>,
        numbers: List<u64>,
    ) -> PyResult<Bound<'py, PyArray2<i64>>> {
        let slots = self.0.shape().slots();
        let rows = run_guarded(|| {
            let (mut rows, mut tuple) = (
                allocate_capacity(numbers.0.len() * slots)?,
                TupleBatch::default(),
            );
            for &index in &numbers.0 {
                require!(
                    index < self.0.count(),
                    "tuple index {index} must be below {}",
                    self.0.count()
                );
                tuple.try_resize(slots, 1)?;
                self.0.fill(index, &mut tuple);
                rows.extend(tuple.rows.iter().map(|&row| row as i64));
            }
            Ok(rows)
        })?;
        into_numpy(py, rows)?.reshape([numbers.0.len(), slots])
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("BadTuple", module.py().get_type::<BadTuple>())?;
    module.add_class::<PySampler>()
}
