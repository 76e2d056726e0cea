//! Scratch space that starts on a cache line.

use crate::error::Result;
use crate::memory::allocate_filled;

const CACHE_LINE_LEN: usize = 64 / size_of::<f64>();

#[derive(Default)]
pub struct AlignedBuffer {
    storage: Vec<f64>,
    start: usize,
    len: usize,
}

impl AlignedBuffer {
    fn set_storage(&mut self, storage: Vec<f64>) {
        self.start = storage.as_ptr().addr().wrapping_neg() / size_of::<f64>() % CACHE_LINE_LEN;
        self.storage = storage;
    }

    /// Allocates fallibly. Call it before `resize` wherever `len` grows with the data.
    pub fn reserve(&mut self, len: usize) -> Result<()> {
        if self.storage.len() < len + CACHE_LINE_LEN {
            self.set_storage(allocate_filled(0.0, len + CACHE_LINE_LEN)?);
        }
        Ok(())
    }

    /// Resizes to `len` numbers, whose values are unspecified, and returns them.
    #[inline(always)]
    pub fn resize(&mut self, len: usize) -> &mut [f64] {
        if self.storage.len() < len + CACHE_LINE_LEN {
            self.set_storage(vec![0.0; len + CACHE_LINE_LEN]);
        }
        self.len = len;
        self.as_mut()
    }

    #[inline(always)]
    pub fn as_ref(&self) -> &[f64] {
        &self.storage[self.start..][..self.len]
    }

    #[inline(always)]
    pub fn as_mut(&mut self) -> &mut [f64] {
        &mut self.storage[self.start..][..self.len]
    }
}
