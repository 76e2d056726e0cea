//! The ICUDO design, and the classical designs that its paper compares it with.

mod bibd;
mod blocks;
mod combinations;
mod cyclic;
mod icudo;
mod random;

pub use bibd::{Bibd, BlockDesign};
pub use blocks::Blocks;
pub use cyclic::Cyclic;
pub use icudo::{Groups, Icudo};
pub use random::{WithReplacement, WithoutReplacement};
