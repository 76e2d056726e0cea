//! Shared by all bindings: error conversion, array borrowing and interruptible execution.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use numpy::{Element, PyArray1, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::create_exception;
use pyo3::exceptions::{
    PyException, PyKeyboardInterrupt, PyMemoryError, PyRuntimeError, PyValueError,
};
use pyo3::prelude::*;

use crate::error::{Error, Result};
use crate::matrix::{Matrix, Table};
use crate::memory::{allocate_capacity, ensure_reserve, push, require_free_memory};
use crate::parallel::{CancellationToken, adopt_this_thread, get_pool};

create_exception!(
    icudo_rs._core,
    BadTuple,
    PyException,
    "A kernel gave no finite value. The arguments are the rows, and whether the kernel raised."
);

pub type OutputArray<'py, T = f64> = Bound<'py, PyArray1<T>>;

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(message) => PyValueError::new_err(message),
            Error::Cancelled => PyKeyboardInterrupt::new_err(()),
            Error::OutOfMemory(_) => PyMemoryError::new_err(error.to_string()),
            Error::NotFinite(rows) => BadTuple::new_err((rows, false)),
            Error::KernelFailed(rows) => BadTuple::new_err((rows, true)),
            Error::Foreign(cause) => match cause.downcast::<PyErr>() {
                Ok(raised) => *raised,
                Err(other) => PyRuntimeError::new_err(other.to_string()),
            },
        }
    }
}

/// Borrows a C-ordered array. `as_slice` alone would accept Fortran order too.
pub fn borrow_matrix<'a, T: Element>(
    array: &'a PyReadonlyArray2<'_, T>,
) -> PyResult<Matrix<'a, T>> {
    if !array.is_c_contiguous() {
        return Err(PyValueError::new_err("the array must be C-contiguous"));
    }
    Ok(Matrix::new(array.as_slice()?, array.shape()[1])?)
}

/// Borrows `array` as `usize`. Negative entries wrap to values that fail the core's bounds checks.
pub fn borrow_indices<'a>(array: &'a PyReadonlyArray1<i64>) -> PyResult<&'a [usize]> {
    const { assert!(size_of::<usize>() == size_of::<i64>()) };
    Ok(bytemuck::cast_slice(array.as_slice()?))
}

/// A Python sequence whose length grows with the data. PyO3 aborts if a `Vec` argument does not
/// fit in memory.
pub struct List<T>(pub Vec<T>);

impl<'py, T: FromPyObjectOwned<'py>> FromPyObject<'_, 'py> for List<T> {
    type Error = PyErr;

    fn extract(sequence: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let mut items = allocate_capacity(sequence.len()?)?;
        for item in sequence.try_iter()? {
            push(&mut items, item?.extract::<T>().map_err(Into::into)?)?;
        }
        Ok(Self(items))
    }
}

/// Moves `items` into a NumPy array without copying. Avoid `PyArray1::from_slice` and `from_iter`:
/// they panic or abort when memory runs out.
pub fn into_numpy<T: Element>(py: Python<'_>, items: Vec<T>) -> PyResult<Bound<'_, PyArray1<T>>> {
    // rust-numpy assumes that allocating the array's header succeeds.
    require_free_memory(4096)?;
    Ok(PyArray1::from_vec(py, items))
}

/// A two-dimensional array of `float64` or `float32`.
#[derive(FromPyObject)]
pub enum RealArray<'py> {
    Double(PyReadonlyArray2<'py, f64>),
    Single(PyReadonlyArray2<'py, f32>),
}

impl RealArray<'_> {
    pub fn columns(&self) -> usize {
        match self {
            Self::Double(table) => table.shape()[1],
            Self::Single(table) => table.shape()[1],
        }
    }

    pub fn table(&self) -> PyResult<Table<'_>> {
        match self {
            Self::Double(table) => borrow_matrix(table).map(Table::Double),
            Self::Single(table) => borrow_matrix(table).map(Table::Single),
        }
    }
}

/// Maximum entries processed on the calling thread, where using a pool would take longer.
pub const MAX_INLINE_ENTRIES: u64 = 1 << 15;

/// The cost of sorting a short column, in linear passes.
pub const SORT_PASSES: usize = 16;

/// Runs `work`, and converts a panic to `RuntimeError`.
pub fn run_guarded<T>(work: impl FnOnce() -> Result<T>) -> PyResult<T> {
    ensure_reserve()?;
    let result = catch_unwind(AssertUnwindSafe(work));
    // If `work` released the reserve, reallocate it before Python can use that memory.
    drop(ensure_reserve());
    match result {
        Ok(result) => Ok(result?),
        Err(panic) => {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied());
            Err(PyRuntimeError::new_err(format!(
                "internal error in icudo_rs, please report it: {}",
                text.unwrap_or("no message")
            )))
        }
    }
}

/// The fields of `icudo_rs._base.runtime.Runtime` that the core reads.
#[derive(FromPyObject)]
pub struct Runtime<'py> {
    pub workers: usize,
    advance: Bound<'py, PyAny>,
}

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Initial timeouts of the calling thread. On a busy machine Linux often wakes two workers on one
/// core, and migrates one only when another core becomes idle, as the caller's does at each wait.
const INITIAL_WAITS: [Duration; 3] = [
    Duration::from_micros(50),
    Duration::from_micros(100),
    Duration::from_micros(200),
];

impl<'py> Runtime<'py> {
    pub fn py(&self) -> Python<'py> {
        self.advance.py()
    }

    /// Runs `work` without the GIL in a private pool, where it may use rayon freely. Meanwhile
    /// this thread reports progress and watches for signals.
    pub fn run<T: Send>(
        &self,
        work: impl FnOnce(&CancellationToken) -> Result<T> + Send,
    ) -> PyResult<T> {
        let pool = get_pool(self.workers.max(1))?;
        let token = &CancellationToken::default();
        let (sender, mut receiver) = channel();
        pool.in_place_scope(|scope| {
            scope.spawn(move |_| drop(sender.send(run_guarded(|| work(token)))));
            let mut interruption = None;
            let mut initial_waits = if self.workers > 1 {
                &INITIAL_WAITS[..]
            } else {
                &[]
            };
            loop {
                let (borrowed_receiver, waits) =
                    (&mut receiver, std::mem::take(&mut initial_waits));
                let message = self.py().detach(move || {
                    let early_result = waits
                        .iter()
                        .find_map(|&wait| borrowed_receiver.recv_timeout(wait).ok());
                    early_result.map_or_else(|| borrowed_receiver.recv_timeout(POLL_INTERVAL), Ok)
                });
                if interruption.is_none() {
                    interruption = self
                        .report_progress(token)
                        .inspect_err(|_| token.cancel())
                        .err();
                }
                match message {
                    Ok(result) => return interruption.map_or(result, Err),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return Err(Error::Cancelled.into()),
                }
            }
        })
    }

    /// Like `run`, for `work` that costs about one pass over `entries` numbers. Up to
    /// `MAX_INLINE_ENTRIES`, it runs on the calling thread.
    pub fn run_over<T: Send>(
        &self,
        entries: usize,
        work: impl FnOnce(&CancellationToken) -> Result<T> + Send,
    ) -> PyResult<T> {
        if entries as u64 > MAX_INLINE_ENTRIES || !adopt_this_thread() {
            return self.run(work);
        }
        let token = CancellationToken::default();
        let result = run_guarded(|| work(&token))?;
        // Python sees a signal as soon as this returns, and a call into it costs time.
        if let evaluations @ 1.. = token.take_progress() {
            self.advance.call1((evaluations,))?;
        }
        Ok(result)
    }

    /// Forwards the progress in `token` to Python, and raises if a signal is pending.
    pub fn report_progress(&self, token: &CancellationToken) -> PyResult<()> {
        self.py().check_signals()?;
        self.advance.call1((token.take_progress(),)).map(drop)
    }
}
