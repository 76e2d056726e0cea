//! A kernel written in Python.

use numpy::{PyArrayMethods, PyReadonlyArray1};
use pyo3::prelude::*;

use super::support::into_numpy;
use crate::error::{Error, Result};
use crate::kernel::{Buffers, Kernel};
use crate::matrix::Table;
use crate::memory::{append, resize, try_to_vec};
use crate::parallel::CancellationToken;
use crate::require;
use crate::sampler::TupleBatch;

/// `function` takes the number of tuples, a flat batch of each table, and the rows (slots ×
/// tuples) or `None`. It returns every tuple's first value, then
/// every tuple's second, and so on.
pub struct Callback<'a> {
    pub function: Py<PyAny>,
    /// The tables that the core gathers, each with the slot whose rows it takes.
    pub tables: Vec<(usize, Table<'a>)>,
    pub needs_rows: bool,
}

impl Callback<'_> {
    fn call(&self, py: Python, tuples: &TupleBatch, buffers: &mut Buffers) -> PyResult<()> {
        // Copies, because a kernel may keep or change its arguments.
        let mut remainder = &buffers.scratch[..];
        let batches = self.tables.iter().map(|(_, table)| {
            let batch;
            (batch, remainder) = remainder.split_at(tuples.len() * table.shape().1);
            into_numpy(py, try_to_vec(batch)?)
        });
        let batches: Vec<_> = batches.collect::<PyResult<_>>()?;
        let rows = self.needs_rows.then(|| {
            let rows: &[isize] = bytemuck::cast_slice(&tuples.rows);
            into_numpy(py, try_to_vec(rows)?)?.reshape([rows.len() / tuples.len(), tuples.len()])
        });
        let arguments = (tuples.len(), batches, rows.transpose()?);
        let values: PyReadonlyArray1<f64> = self.function.bind(py).call1(arguments)?.extract()?;
        buffers.values.clear();
        append(&mut buffers.values, values.as_slice()?)?;
        py.check_signals()
    }
}

impl Kernel for Callback<'_> {
    fn gather(&self, tuples: &TupleBatch, scratch: &mut Vec<f64>) -> Result<()> {
        let columns: usize = self.tables.iter().map(|(_, table)| table.shape().1).sum();
        resize(scratch, tuples.len() * columns, 0.0)?;
        let mut remainder = &mut scratch[..];
        for (slot, table) in &self.tables {
            let batch;
            (batch, remainder) = remainder.split_at_mut(tuples.len() * table.shape().1);
            table.take(tuples.slot(*slot), batch);
        }
        Ok(())
    }

    fn evaluate(
        &self,
        tuples: &TupleBatch,
        buffers: &mut Buffers,
        _: &CancellationToken,
    ) -> Result<()> {
        Python::attach(|py| self.call(py, tuples, buffers))
            .map_err(|raised| Error::Foreign(Box::new(raised)))?;
        let len = buffers.values.len();
        require!(
            len > 0 && len.is_multiple_of(tuples.len()),
            "the kernel returned {len} values for {} tuples",
            tuples.len()
        );
        Ok(())
    }
}
