//! Tuples that the caller lists.

use super::{Sampler, Shape, TupleBatch};
use crate::error::Result;
use crate::matrix::Matrix;
use crate::memory::try_collect;
use crate::require;

pub struct Listed {
    shape: Shape,
    rows: Vec<usize>,
}

impl Listed {
    /// `list` has one row per tuple and one column per slot.
    pub fn new(shape: Shape, list: Matrix<i64>) -> Result<Self> {
        require!(
            list.columns() == shape.slots(),
            "each tuple needs one row per slot: expected {}, got {}",
            shape.slots(),
            list.columns()
        );
        let rows = try_collect(list.values().iter().map(|&row| row as usize))?;
        for (size, slots) in shape.samples() {
            let mut used = rows
                .chunks(list.columns())
                .flat_map(|tuple| &tuple[slots.clone()]);
            require!(
                used.all(|&row| row < size),
                "a tuple has a row index outside 0..{size}"
            );
        }
        Ok(Self { shape, rows })
    }
}

impl Sampler for Listed {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        (self.rows.len() / self.shape.slots()) as u64
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        let slots = self.shape.slots();
        let listed = self.rows[start as usize * slots..].chunks(slots);
        for (index, rows) in listed.take(tuples.len()).enumerate() {
            tuples.set(index, rows, 1.0);
        }
    }
}
