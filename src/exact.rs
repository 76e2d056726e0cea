//! Exact statistics by sorting.
//!
//! Each statistic has one sweep over sorted rows, which computes every row's sum of the kernel
//! over the tuples that contain the row. A sweep is generic at compile time over the weights
//! (`WEIGHTED`) and over the width `W` of the sorted items. It has two callers:
//!
//! - `summarize` sorts only the keys of unweighted rows, and reduces the sums to a `Summary`.
//! - `compute_influence` also sorts the row indices, and returns each row's `Influence`.
//!
//! One row may hold nearly all the weight. A sum over a subset of the rows is therefore either
//! accumulated from its own terms, or is a difference of compensated sums.

pub mod auc;
mod censoring;
pub mod classes;
pub mod column;
pub mod concordance;
pub mod dcov;
pub mod dominance;
pub mod energy;
pub mod folding;
pub mod gini;
pub mod graded_loss;
pub mod hinge;
pub mod influence;
pub mod kendall;
pub mod lehmann;
mod merge;
mod minimum_products;
pub mod rank_tree;
pub mod reduce;
pub mod sample;
pub mod second_order;
pub mod summary;
pub mod symmetry;
pub mod variance;
pub mod vus;
