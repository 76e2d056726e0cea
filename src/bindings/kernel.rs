//! Kernels as Python describes them: built in, compiled, or a callback.

use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use super::callback::Callback;
use super::support::{MAX_INLINE_ENTRIES, RealArray, borrow_matrix};
use crate::kernel::{
    BatchFunction, Compiled, Distance, Formula, Kernel, Metric, MidpointBalance, Pointwise,
};

/// The kernel descriptions that `icudo_rs._kernels` passes in.
#[derive(FromPyObject)]
pub enum KernelSource<'py> {
    Callback {
        callback: Bound<'py, PyAny>,
        /// The arrays whose batches the core gathers, each with its slot.
        gathered: Vec<(usize, RealArray<'py>)>,
        needs_rows: bool,
    },
    BuiltIn {
        name: String,
        parameters: Vec<f64>,
        /// One for each slot.
        tables: Vec<RealArray<'py>>,
        labels: Option<PyReadonlyArray1<'py, i64>>,
    },
    Compiled {
        address: usize,
        data: Vec<usize>,
        outputs: usize,
    },
}

impl KernelSource<'_> {
    /// Whether to run on the calling thread: a Python kernel, which needs its thread-local state
    /// and signals, or a job of so few `tuples` that waking a thread would take longer.
    pub fn should_run_inline(&self, tuples: u64) -> bool {
        match self {
            Self::Callback { .. } => true,
            Self::BuiltIn { tables, .. } => {
                let entries: usize = tables.iter().map(RealArray::columns).sum();
                tuples.saturating_mul(entries as u64) <= MAX_INLINE_ENTRIES
            }
            Self::Compiled { .. } => false,
        }
    }

    pub fn build_kernel(&self) -> PyResult<Box<dyn Kernel + '_>> {
        match self {
            Self::Callback {
                callback,
                gathered,
                needs_rows,
            } => {
                let tables = gathered
                    .iter()
                    .map(|(slot, array)| Ok((*slot, array.table()?)));
                Ok(Box::new(Callback {
                    function: callback.clone().unbind(),
                    tables: tables.collect::<PyResult<_>>()?,
                    needs_rows: *needs_rows,
                }))
            }
            Self::BuiltIn {
                name,
                parameters,
                tables,
                labels,
            } => {
                let labels = labels
                    .as_ref()
                    .map(|labels| labels.as_slice())
                    .transpose()?;
                build_built_in_kernel(name, parameters, tables, labels)
            }
            Self::Compiled {
                address,
                data,
                outputs,
            } => {
                // SAFETY: the only caller, `CompiledProgram`, passes the address of a numba
                // function that it built with this signature for the arrays that `data` points
                // to. It keeps both alive, and runs only samplers made for those arrays.
                let kernel = unsafe {
                    let batch = std::mem::transmute::<usize, BatchFunction>(*address);
                    Compiled::new(batch, data.clone(), *outputs)
                };
                Ok(Box::new(kernel))
            }
        }
    }
}

fn build_built_in_kernel<'a>(
    name: &str,
    parameters: &[f64],
    tables: &'a [RealArray],
    labels: Option<&'a [i64]>,
) -> PyResult<Box<dyn Kernel + 'a>> {
    let unknown = || PyValueError::new_err(format!("no built-in kernel {name:?} takes these data"));
    let doubles = || -> PyResult<Vec<_>> {
        let double = |table: &'a RealArray| match table {
            RealArray::Double(table) => borrow_matrix(table),
            RealArray::Single(_) => Err(unknown()),
        };
        tables.iter().map(double).collect()
    };
    let distance = |metric| -> PyResult<Box<dyn Kernel + 'a>> {
        Ok(match tables.first().ok_or_else(unknown)? {
            RealArray::Double(table) => Box::new(Distance {
                metric,
                points: borrow_matrix(table)?,
                labels,
            }),
            RealArray::Single(table) => Box::new(Distance {
                metric,
                points: borrow_matrix(table)?,
                labels,
            }),
        })
    };
    let formula = match (name, parameters) {
        ("cityblock", []) => return distance(Metric::Cityblock),
        ("cosine", []) => return distance(Metric::Cosine),
        ("euclidean", []) => return distance(Metric::Euclidean),
        ("sqeuclidean", []) => return distance(Metric::SquaredEuclidean),
        ("midpoint_balance", &[rounding]) => {
            let sorted = doubles()?.first().ok_or_else(unknown)?.values();
            return Ok(Box::new(MidpointBalance { sorted, rounding }));
        }
        ("auc", []) => Formula::Auc,
        ("gini", []) => Formula::Gini,
        ("hinge", []) => Formula::Hinge,
        ("kendall", []) => Formula::Kendall,
        ("lehmann", []) => Formula::Lehmann,
        ("logistic", []) => Formula::Logistic,
        ("monotonicity", &[x0, y0, bandwidth]) => Formula::Monotonicity { x0, y0, bandwidth },
        ("product", []) => Formula::Product,
        ("symmetry", &[rounding]) => Formula::Symmetry { rounding },
        ("variance", []) => Formula::Variance,
        _ => return Err(unknown()),
    };
    Ok(Box::new(Pointwise::new(formula, doubles()?)?))
}
