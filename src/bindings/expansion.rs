//! Counts and weights, as the engine's samplers take them.

use numpy::PyReadonlyArray1;
use pyo3::prelude::*;

use super::support::borrow_indices;
use crate::sampler::Expansion;

/// The fields of `icudo_rs._designs.expansion.Expansion` that the core reads.
#[derive(FromPyObject)]
pub struct ExpansionArrays<'py> {
    starts: Option<PyReadonlyArray1<'py, i64>>,
    factors: Option<PyReadonlyArray1<'py, f64>>,
    distinct: bool,
    pub scale: f64,
}

impl ExpansionArrays<'_> {
    pub fn as_expansion(&self) -> PyResult<Expansion<'_>> {
        Ok(Expansion {
            starts: self.starts.as_ref().map(borrow_indices).transpose()?,
            factors: self
                .factors
                .as_ref()
                .map(|array| array.as_slice())
                .transpose()?,
            distinct: self.distinct,
        })
    }
}
