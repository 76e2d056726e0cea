//! Designs: which tuples of rows to evaluate, and with what weights.

mod anchors;
mod axis;
mod both_orders;
pub mod classical;
mod complete;
mod conditional;
mod differences;
mod expanded;
mod listed;
mod net;
mod order_statistics;
pub mod sobol;
mod tuples;

pub use anchors::Anchors;
pub use axis::{Axis, Stratum};
pub use both_orders::BothOrders;
pub use complete::Complete;
pub use conditional::ConditionalSampler;
pub use differences::Differences;
pub use expanded::{Expanded, Expansion};
pub use listed::Listed;
pub use net::Net;
pub use order_statistics::OrderStatistics;
pub use tuples::{MAX_SLOTS, Shape, TupleBatch};

/// An indexed sequence of weighted tuples that is computed on demand and never stored.
///
/// The mean of weight × kernel over all `count` tuples estimates the statistic. A tuple of
/// weight 0 is never evaluated, and its rows may hold anything.
pub trait Sampler: Send + Sync {
    fn shape(&self) -> &Shape;

    fn count(&self) -> u64;

    /// Writes the rows and weights of tuples `start..start + tuples.len()`, all below `count`.
    /// Tuple `i` depends only on the sampler and on `i`, never on the requested range.
    fn fill(&self, start: u64, tuples: &mut TupleBatch);

    /// False guarantees that no tuple has weight 0, so the engine skips filtering them.
    fn can_have_zero_weight(&self) -> bool {
        true
    }

    /// Whether tuples `2i` and `2i + 1` are the two orders of one pair of rows.
    fn has_both_orders(&self) -> bool {
        false
    }
}
