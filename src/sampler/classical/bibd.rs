//! Balanced incomplete block designs: every pair of rows meets in equally many tuples.
//!
//! Several samples take the product of their designs.

use super::combinations::{count_combinations, shuffle_slots, unrank_combination};
use crate::error::{Error, Result};
use crate::oa::field::{Field, factorize};
use crate::oa::shuffle::Shuffle;
use crate::random::Stream;
use crate::require;
use crate::sampler::{MAX_SLOTS, Sampler, Shape, TupleBatch};

/// A design on the points `0..points`, whose blocks are computed from their index.
pub struct BlockDesign {
    pub points: usize,
    /// The number of blocks, or `None` if it overflows.
    pub blocks: Option<u64>,
    kind: BlockDesignKind,
}

enum BlockDesignKind {
    /// Steiner triples, by the constructions of Bose and Skolem.
    Triples,
    /// The lines of an affine space over this field.
    Lines(Field),
    AllSets,
}

impl BlockDesign {
    /// Builds the largest design with blocks of `order` points on at most `limit ≥ order` points.
    pub fn build_largest(limit: usize, order: usize) -> Self {
        let (points, kind) = if order == 3 {
            (
                limit - [3, 0, 1, 0, 1, 2][limit % 6],
                BlockDesignKind::Triples,
            )
        } else if order > 3 && factorize(order).len() == 1 {
            (
                order.pow(limit.ilog(order)),
                BlockDesignKind::Lines(Field::new(order)),
            )
        } else {
            (limit, BlockDesignKind::AllSets)
        };
        let blocks = match kind {
            BlockDesignKind::AllSets => count_combinations(points, order),
            _ => {
                count_combinations(points, 2).map(|pairs| pairs / (order * (order - 1) / 2) as u128)
            }
        };
        Self {
            points,
            blocks: blocks.and_then(|blocks| blocks.try_into().ok()),
            kind,
        }
    }

    fn fill_block(&self, index: u64, out: &mut [usize]) {
        match &self.kind {
            BlockDesignKind::Triples => {
                out.copy_from_slice(&compute_steiner_triple(self.points, index as usize))
            }
            BlockDesignKind::Lines(field) => {
                fill_affine_line(field, self.points, index as usize, out)
            }
            BlockDesignKind::AllSets => unrank_combination(index.into(), out),
        }
    }
}

/// The points are three layers of a commutative quasigroup, and one more if their number is 1 mod 6.
fn compute_steiner_triple(points: usize, index: usize) -> [usize; 3] {
    let size = points / 3;
    let point = |element: usize, layer: usize| element * 3 + layer % 3;
    let (verticals, through_extra) = match points % 6 {
        3 => (size, 0),
        _ => (size / 2, 3 * (size / 2)),
    };
    if index < verticals {
        return [0, 1, 2].map(|layer| point(index, layer));
    }
    let index = index - verticals;
    let layer = index % 3;
    if index < through_extra {
        let x = index / 3;
        return [points - 1, point(x + size / 2, layer), point(x, layer + 1)];
    }
    let mut pair = [0; 2];
    unrank_combination(((index - through_extra) / 3) as u128, &mut pair);
    let sum = (pair[0] + pair[1]) % size;
    let half = (sum + sum % 2 * size) / 2;
    [
        point(pair[0], layer),
        point(pair[1], layer),
        point(half, layer + 1),
    ]
}

/// A line has one direction whose highest non-zero coordinate is 1, and one point that is 0 there.
fn fill_affine_line(field: &Field, points: usize, index: usize, out: &mut [usize]) {
    let size = field.size();
    let (mut direction, parallel) = (index / (points / size), index % (points / size));
    let mut leading = 1;
    while direction >= leading {
        (direction, leading) = (direction - leading, leading * size);
    }
    for (step, point) in out.iter_mut().enumerate() {
        *point = (parallel / leading * size + step) * leading;
    }
    let mut digit_weight = 1;
    while digit_weight < leading {
        let (origin, slope) = (
            parallel / digit_weight % size,
            direction / digit_weight % size,
        );
        for (step, point) in out.iter_mut().enumerate() {
            *point += field.add(origin, field.multiply(step, slope)) * digit_weight;
        }
        digit_weight *= size;
    }
}

struct SampleDesign {
    block_design: BlockDesign,
    blocks: u64,
    shuffle: Shuffle,
    stream: Stream,
}

pub struct Bibd {
    shape: Shape,
    designs: Vec<SampleDesign>,
    count: u64,
}

impl Bibd {
    /// Maps the largest designs onto random subsets of at most `limits` rows of each sample.
    pub fn new(shape: Shape, limits: &[usize], seed: u64) -> Result<Self> {
        require!(
            limits.len() == shape.sizes().len(),
            "limits must have one entry per sample, got {limits:?}"
        );
        let too_many = || Error::Invalid("the design is too large; pass m".into());
        let (mut designs, mut count) = (Vec::new(), 1u64);
        for ((size, slots), &limit) in shape.samples().zip(limits) {
            require!(
                (slots.len()..=size).contains(&limit),
                "limit must be between the order and the sample size {size}, got {limit}"
            );
            let block_design = BlockDesign::build_largest(limit, slots.len());
            let blocks = block_design.blocks.ok_or_else(too_many)?;
            count = count.checked_mul(blocks).ok_or_else(too_many)?;
            let stream = Stream::new(seed).derive_stream(designs.len() as u64);
            let table_limit = u128::from(blocks).clamp(1 << 12, 1 << 20);
            designs.push(SampleDesign {
                block_design,
                blocks,
                shuffle: Shuffle::with_table_limit(
                    stream.derive_stream(0),
                    size as u128,
                    table_limit,
                )?,
                stream: stream.derive_stream(1),
            });
        }
        Ok(Self {
            shape,
            designs,
            count,
        })
    }
}

impl Sampler for Bibd {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        self.count
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        let rows = &mut [0; MAX_SLOTS][..self.shape.slots()];
        for (i, index) in (start..).take(tuples.len()).enumerate() {
            let mut remainder = index;
            for ((_, slots), design) in self.shape.samples().zip(&self.designs) {
                let sample_rows = &mut rows[slots];
                design
                    .block_design
                    .fill_block(remainder % design.blocks, sample_rows);
                remainder /= design.blocks;
                sample_rows
                    .iter_mut()
                    .for_each(|row| *row = design.shuffle.apply(*row));
                shuffle_slots(design.stream, index, sample_rows);
            }
            tuples.set(i, rows, 1.0);
        }
    }
}
