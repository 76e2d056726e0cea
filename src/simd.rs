//! Runtime choice of the instruction set.
//!
//! Hot loops are scalar Rust marked `#[inline(always)]`, compiled once for each level by `pulp` and
//! dispatched once per chunk.

pub mod math;

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pulp::{Arch, WithSimd};

use crate::error::{Error, Result};

static SELECTED_LEVEL: AtomicUsize = AtomicUsize::new(usize::MAX);

/// Lists the SIMD levels that this processor supports, narrowest first.
pub fn list_levels() -> impl Iterator<Item = (&'static str, Arch)> {
    #[cfg(target_arch = "x86_64")]
    let vector_levels = [
        pulp::x86::V3::try_new().map(|simd| ("avx2", Arch::V3(simd))),
        pulp::x86::V4::try_new().map(|simd| ("avx512", Arch::V4(simd))),
    ];
    #[cfg(not(target_arch = "x86_64"))]
    let vector_levels = [Some(("native", Arch::new()))];
    std::iter::once(("scalar", Arch::Scalar)).chain(vector_levels.into_iter().flatten())
}

/// Returns the active level's name and token: the widest, unless `select_level` was called.
pub fn get_level() -> (&'static str, Arch) {
    static LEVELS: LazyLock<Vec<(&str, Arch)>> = LazyLock::new(|| list_levels().collect());
    LEVELS[SELECTED_LEVEL.load(Relaxed).min(LEVELS.len() - 1)]
}

pub fn get_arch() -> Arch {
    get_level().1
}

pub fn select_level(name: &str) -> Result<()> {
    let position = list_levels().position(|level| level.0 == name).ok_or_else(|| {
        let names: Vec<_> = list_levels().map(|level| level.0).collect();
        Error::Invalid(format!(
            "ICUDO_SIMD is {name:?}, but this processor runs only {names:?}; choose one of those"
        ))
    })?;
    SELECTED_LEVEL.store(position, Relaxed);
    Ok(())
}

/// Whether the active level compares at least four 64-bit integers at once.
pub fn has_vector_u64_compare() -> bool {
    cfg!(target_arch = "x86_64") && !matches!(get_arch(), Arch::Scalar)
}

/// Selects the instruction set for code that is generic over `pulp::Simd`.
pub trait Dispatch: Copy {
    fn run<Operation: WithSimd>(self, work: Operation) -> Operation::Output;
}

impl Dispatch for Arch {
    fn run<Operation: WithSimd>(self, work: Operation) -> Operation::Output {
        self.dispatch(work)
    }
}

/// Runs `work`, which must be an `#[inline(always)]` closure, compiled for the active level.
#[inline(always)]
pub fn run_vectorized<R>(work: impl FnOnce() -> R) -> R {
    get_arch().dispatch(work)
}

/// Prefetches the cache line of `value`.
#[inline(always)]
pub fn prefetch<T>(value: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(value.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}
