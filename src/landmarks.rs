//! Features from a kernel's values at a few landmark rows (Nyström's method).
//!
//! The tiles compute those values for `CHUNK_SIZE` rows at a time. The rows' features (`features`)
//! are reduced immediately, to a few numbers per row (`by_row`) or to sums of outer products
//! (`outer`), so no rows × landmarks matrix is ever stored.

// Counted loops of a fixed length unroll, which keeps vectors in registers.
#![allow(clippy::needless_range_loop)]

pub mod by_row;
pub mod features;
pub mod outer;
#[cfg(test)]
mod tests;

/// Rows whose features a thread holds at a time: one tile.
const CHUNK_SIZE: usize = crate::tiles::TILE;
