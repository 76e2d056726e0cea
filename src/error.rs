//! The one error type of the core.

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An argument is invalid. The message names it and says how to correct it.
    #[error("{0}")]
    Invalid(String),
    #[error("the computation was cancelled")]
    Cancelled,
    /// An allocation of this many bytes failed.
    #[error("not enough memory for another {:.1} MB; free some, or use fewer rows, tuples or workers", *.0 as f64 / 1e6)]
    OutOfMemory(usize),
    /// A kernel gave NaN or an infinity on these rows, one per slot.
    #[error("the kernel's value is not finite on rows {0:?}")]
    NotFinite(Vec<usize>),
    /// A compiled kernel raised an exception on these rows, one per slot.
    #[error("the kernel failed on rows {0:?}")]
    KernelFailed(Vec<usize>),
    /// An error of the host language, passed back to it unchanged.
    #[error(transparent)]
    Foreign(Box<dyn std::error::Error + Send + Sync>),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Returns `Error::Invalid` with the formatted message unless the condition holds.
#[macro_export]
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let is_satisfied: bool = $condition;
        if !is_satisfied {
            return Err($crate::error::Error::Invalid(format!($($message)+)));
        }
    };
}
