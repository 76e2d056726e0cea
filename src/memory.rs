//! Allocations that fail with `Error::OutOfMemory`, where those of `Vec` would abort the process.
//!
//! Every allocation that grows with the data goes through this module. Infallible allocations are
//! for sizes under a megabyte on any data; `reserve` keeps those from failing.

mod reserve;

use std::alloc::{Layout, alloc_zeroed};
use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::hint::black_box;

use rayon::prelude::*;
pub use reserve::ensure_reserve;

use crate::error::{Error, Result};
use crate::parallel::{CHUNK_SIZE, CancellationToken};

fn make_allocation_error<T>(len: usize) -> Error {
    Error::OutOfMemory(len.saturating_mul(size_of::<T>()))
}

/// Allocates `len` copies of `value`, backed by huge pages where the system supports them. Faulting
/// in small pages would cost about as much as the sort that fills them.
///
/// If all bytes of `value` are zero, no page is touched until the vector is used.
pub fn allocate_filled<T: Copy>(value: T, len: usize) -> Result<Vec<T>> {
    let layout = Layout::array::<T>(len).map_err(|_| make_allocation_error::<T>(len))?;
    if layout.size() == 0 {
        return Ok(vec![value; len]);
    }
    ensure_reserve()?;
    // SAFETY: the layout is not empty.
    let start = unsafe { alloc_zeroed(layout) }.cast::<T>();
    if start.is_null() {
        return Err(make_allocation_error::<T>(len));
    }
    // SAFETY: the global allocator gave this block, with the layout of `len` items.
    let mut items = unsafe { Vec::from_raw_parts(start, 0, len) };
    advise_huge_pages(items.spare_capacity_mut());
    if is_zero_bytes(&value) {
        // SAFETY: every item has the bytes of `value`, and so is a copy of it.
        unsafe { items.set_len(len) };
    } else {
        items.resize(len, value);
    }
    Ok(items)
}

/// Whether every byte of `value` is 0. May be false for a large or padded value that is zero.
fn is_zero_bytes<T>(value: &T) -> bool {
    static ZEROS: [u8; 256] = [0; 256];
    // C may read a value's padding, and Rust may not. `black_box` keeps this a call into C.
    let compare = black_box(libc::memcmp as unsafe extern "C" fn(_, _, _) -> _);
    let (value, bytes) = (std::ptr::from_ref(value), size_of::<T>());
    // SAFETY: both ranges lie inside their objects.
    bytes <= ZEROS.len() && unsafe { compare(value.cast(), ZEROS.as_ptr().cast(), bytes) } == 0
}

/// Fallible `Vec::with_capacity`, backed by huge pages like `allocate_filled`.
pub fn allocate_capacity<T>(len: usize) -> Result<Vec<T>> {
    ensure_reserve()?;
    let mut items = Vec::new();
    (items.try_reserve_exact(len)).map_err(|_| make_allocation_error::<T>(len))?;
    advise_huge_pages(items.spare_capacity_mut());
    Ok(items)
}

/// Computes `entry(0), …, entry(len - 1)` in parallel.
pub fn tabulate<T: Send>(
    len: usize,
    token: &CancellationToken,
    entry: impl Fn(usize) -> T + Sync,
) -> Result<Vec<T>> {
    const STAGE_LEN: usize = 32 * CHUNK_SIZE;
    let mut table = allocate_capacity(len)?;
    for start in (0..len).step_by(STAGE_LEN) {
        token.check()?;
        let positions = (start..len.min(start + STAGE_LEN)).into_par_iter();
        table.par_extend(positions.with_min_len(CHUNK_SIZE / 2).map(&entry));
    }
    Ok(table)
}

/// Fallible `to_vec`.
pub fn try_to_vec<T: Copy>(source: &[T]) -> Result<Vec<T>> {
    let mut items = allocate_capacity(source.len())?;
    items.extend_from_slice(source);
    Ok(items)
}

/// Fallible `collect`.
pub fn try_collect<T>(source: impl ExactSizeIterator<Item = T>) -> Result<Vec<T>> {
    let mut items = allocate_capacity(source.len())?;
    items.extend(source);
    Ok(items)
}

/// Fallible version of rayon's `collect`.
pub fn try_par_collect<T: Send>(source: impl IndexedParallelIterator<Item = T>) -> Result<Vec<T>> {
    let mut items = allocate_capacity(source.len())?;
    source.collect_into_vec(&mut items);
    Ok(items)
}

/// Reserves capacity for `additional` more items.
#[inline]
pub fn try_reserve<T>(items: &mut Vec<T>, additional: usize) -> Result<()> {
    if items.capacity() - items.len() < additional {
        ensure_reserve()?;
        let len = items.len().saturating_add(additional);
        items
            .try_reserve(additional)
            .map_err(|_| make_allocation_error::<T>(len))?;
    }
    Ok(())
}

/// Reserves capacity for one more entry of `map`.
#[inline]
pub fn try_reserve_entry<K: Eq + Hash, V>(map: &mut HashMap<K, V, impl BuildHasher>) -> Result<()> {
    if map.len() == map.capacity() {
        ensure_reserve()?;
        let len = 2 * map.len();
        map.try_reserve(1)
            .map_err(|_| make_allocation_error::<(K, V)>(len))?;
    }
    Ok(())
}

/// Fallible `Vec::push`.
#[inline]
pub fn push<T>(items: &mut Vec<T>, item: T) -> Result<()> {
    try_reserve(items, 1)?;
    items.push(item);
    Ok(())
}

/// Fallible `Vec::extend_from_slice`.
#[inline]
pub fn append<T: Copy>(items: &mut Vec<T>, source: &[T]) -> Result<()> {
    try_reserve(items, source.len())?;
    items.extend_from_slice(source);
    Ok(())
}

/// Fallible `Vec::resize`.
#[inline]
pub fn resize<T: Clone>(items: &mut Vec<T>, len: usize, fill: T) -> Result<()> {
    try_reserve(items, len.saturating_sub(items.len()))?;
    items.resize(len, fill);
    Ok(())
}

/// Fails unless `bytes` can be allocated now. Call it before steps that cannot report an allocation
/// failure, such as starting a thread or creating Python objects.
pub fn require_free_memory(bytes: usize) -> Result<()> {
    ensure_reserve()?;
    let mut probe = Vec::<u8>::new();
    (probe.try_reserve_exact(bytes)).map_err(|_| Error::OutOfMemory(bytes))?;
    // The compiler would remove an allocation that nothing uses.
    drop(black_box(probe));
    Ok(())
}

#[cfg(target_os = "linux")]
fn advise_huge_pages<T>(items: &mut [T]) {
    const HUGE_PAGE: usize = 2 << 20;
    let start = items.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(HUGE_PAGE);
    let bytes = size_of_val(items).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if bytes > 0 {
        // SAFETY: the range lies inside `items`, and this advice changes no contents.
        unsafe { libc::madvise(start.add(skipped).cast(), bytes, libc::MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise_huge_pages<T>(_items: &mut [T]) {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allocate_filled_accepts_any_value() {
        assert_eq!(allocate_filled(0u32, 3).unwrap(), [0; 3]);
        assert_eq!(allocate_filled((0u8, 7u64), 3).unwrap(), [(0, 7); 3]);
        assert_eq!(allocate_filled([1u8; 300], 2).unwrap(), [[1; 300]; 2]);
        assert!(allocate_filled(-0f64, 3).unwrap()[2].is_sign_negative());
        assert!(allocate_filled(1.0, 0).unwrap().is_empty());
    }

    #[test]
    fn oversized_allocations_return_out_of_memory() {
        for len in [1 << 58, usize::MAX] {
            let results = [
                allocate_filled(0u64, len).map(|items| drop(black_box(items))),
                allocate_capacity::<u64>(len).map(|items| drop(black_box(items))),
                resize(black_box(&mut vec![1u64]), len, 0),
                require_free_memory(len),
            ];
            for result in results {
                assert!(matches!(result, Err(Error::OutOfMemory(_))));
            }
        }
    }
}
