//! Distance kernels on SIMD tiles.
//!
//! Pairs are visited in strips of `STRIP` rows by at most `TILE` columns. A strip's distances
//! (`layer`) become kernel values (`profile`) and are added up (`sums`) without leaving the
//! first-level cache. Rows are converted to `f64` one tile at a time (`points`). On request, wide
//! rows are multiplied in `f32` (`single`).

// Counted loops of a fixed length unroll, which keeps a tile's vectors in registers.
#![allow(clippy::needless_range_loop)]

pub(crate) mod aligned;
mod categories;
pub mod centring;
pub mod dispersion;
pub mod group_sums;
pub mod keys;
mod layer;
mod low_dim;
pub mod moments;
pub mod pair_kernel;
mod patch;
pub mod points;
pub mod profile;
mod single;
pub mod sums;
#[cfg(test)]
pub(crate) mod tests;
mod unpacked;
pub mod values;

use pulp::Simd;

pub(crate) const STRIP: usize = 12;
/// Tile widths are multiples of this, which holds whole strips and whole sweeps at every level.
const PANEL: usize = 24;
pub(crate) const TILE: usize = 6 * PANEL;

/// Runs an `#[inline(always)]` closure compiled for `simd`. The `FnOnce` bound matters: any other
/// closure is called through a shim that is compiled without the level's instructions.
#[inline(always)]
pub(crate) fn run_with_simd<S: Simd, R>(simd: S, work: impl FnOnce() -> R) -> R {
    simd.vectorize(work)
}

/// Returns the tile width at which packed rows of `depth` numbers fit the L2 cache.
fn choose_tile_width(depth: usize) -> usize {
    (40_000 / depth / PANEL * PANEL).clamp(PANEL, TILE)
}

/// `PANEL` for products in `f32`, whose sweeps are 16 or 32 wide.
const SINGLE_PANEL: usize = 4 * PANEL;
/// `TILE` for products in `f32`. A narrower tile would be limited by memory bandwidth.
const SINGLE_TILE: usize = 2 * SINGLE_PANEL;

/// `choose_patch_side` for products in `f32`. They are twice as fast, so packing needs larger
/// patches to amortise. Patches of equal size balance the load.
fn choose_single_patch_side(depth: usize, longest_run: usize) -> usize {
    let max_side = (3_200_000 / depth).min(8 * SINGLE_TILE);
    let balanced_side = longest_run.div_ceil(longest_run.div_ceil(max_side.max(1)).max(4));
    balanced_side
        .next_multiple_of(SINGLE_PANEL)
        .max(SINGLE_TILE)
}

/// Returns the rows per patch: enough to amortise packing, and finished in a few milliseconds.
fn choose_patch_side(depth: usize) -> usize {
    (600_000 / depth / PANEL * PANEL).clamp(PANEL, 6 * TILE)
}
