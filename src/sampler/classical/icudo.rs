//! ICUDO (Kong and Zheng): one random tuple from each cell that an orthogonal array names.

mod runs;

use std::ops::Range;

use crate::error::Result;
use crate::oa::OrthogonalArray;
use crate::random::Stream;
use crate::require;
use crate::sampler::{Sampler, Shape, TupleBatch};
use crate::simd::run_vectorized;

/// Tuples drawn together, few enough for their scratch space to stay in the first cache.
const BATCH: usize = 256;
/// Integers are stored as floats, whose arithmetic vectorises on every processor.
type BatchValues = [f64; BATCH];
/// Consecutive slots share one draw of 52 random bits while they have at most this many joint
/// outcomes. Each outcome's probability then has a relative error of about 10⁻⁹.
const MAX_SHARED_OUTCOMES: usize = 1 << 23;

/// How a sample's rows are split into consecutive groups.
pub enum Groups {
    /// This many groups, whose sizes differ by at most one, the larger first.
    Even(usize),
    /// The first row of each group, and then the number of rows.
    Bounds(Vec<usize>),
}

impl Groups {
    fn count(&self) -> usize {
        match self {
            Self::Even(count) => *count,
            Self::Bounds(bounds) => bounds.len().saturating_sub(1),
        }
    }

    /// Returns the first row and the size of group `level`, in a sample of `rows`.
    #[inline(always)]
    fn locate(&self, rows: usize, level: usize) -> (usize, usize) {
        match self {
            Self::Even(count) => {
                let (min_size, larger_count) = (rows / count, rows % count);
                (
                    level * min_size + level.min(larger_count),
                    min_size + usize::from(level < larger_count),
                )
            }
            Self::Bounds(bounds) => (bounds[level], bounds[level + 1] - bounds[level]),
        }
    }

    fn find_max_size(&self, rows: usize) -> usize {
        match self {
            Self::Even(count) => rows.div_ceil(*count),
            Self::Bounds(bounds) => bounds
                .windows(2)
                .map(|bounds| bounds[1] - bounds[0])
                .max()
                .unwrap_or(0),
        }
    }
}

pub struct Icudo {
    shape: Shape,
    groups: Vec<Groups>,
    array: OrthogonalArray,
    debias: bool,
    /// Each slot's stream, or `None` if it uses the previous slot's remaining bits.
    streams: Vec<Option<Stream>>,
    /// The weight of a cell that holds one tuple.
    unit_weight: f64,
}

impl Icudo {
    /// With `debias`, tuples hold distinct rows and estimate the U-statistic; else the V-statistic.
    pub fn new(
        shape: Shape,
        groups: Vec<Groups>,
        strength: usize,
        copies: u64,
        debias: bool,
        seed: u64,
    ) -> Result<Self> {
        if debias {
            shape.require_distinct_rows()?;
        }
        let covers = |(groups, rows): (&Groups, &usize)| match groups {
            Groups::Even(_) => true,
            Groups::Bounds(bounds) => {
                bounds.first() == Some(&0) && bounds.last() == Some(rows) && bounds.is_sorted()
            }
        };
        require!(
            groups.len() == shape.sizes().len() && groups.iter().zip(shape.sizes()).all(covers),
            "groups must have one entry per sample, with sorted bounds from 0 to its size"
        );
        let columns = groups.iter().zip(shape.orders());
        let levels = columns.flat_map(|(groups, &order)| vec![groups.count(); order]);
        let stream = Stream::new(seed);
        let array = OrthogonalArray::new(
            levels.collect(),
            strength,
            copies,
            Some(stream.derive_stream(0)),
        )?;
        let (mut streams, mut outcomes) = (Vec::new(), usize::MAX);
        let mut unit_weight = 1.0;
        for ((size, slots), groups) in shape.samples().zip(&groups) {
            let largest = groups.find_max_size(size).max(1);
            for (position, slot) in slots.enumerate() {
                let used_rows = if debias { position } else { 0 };
                unit_weight *= groups.count() as f64 / (size - used_rows) as f64;
                outcomes = outcomes.saturating_mul(largest);
                let needs_new_bits = outcomes > MAX_SHARED_OUTCOMES;
                streams.push(
                    needs_new_bits.then(|| stream.derive_stream(1).derive_stream(slot as u64)),
                );
                if needs_new_bits {
                    outcomes = largest;
                }
            }
        }
        Ok(Self {
            array,
            shape,
            groups,
            debias,
            streams,
            unit_weight,
        })
    }

    /// The general implementation of `fill`, for any array.
    fn fill_by_batch(&self, start: u64, tuples: &mut TupleBatch) {
        let mut scratch = DrawScratch::new(&self.shape);
        run_vectorized(
            #[inline(always)]
            || {
                self.array.fill(start, &mut tuples.rows);
                for first in (0..tuples.len()).step_by(BATCH) {
                    let range = first..tuples.len().min(first + BATCH);
                    self.draw(start, range, tuples, &mut scratch);
                }
            },
        );
    }

    /// Converts the levels of the tuples in `range` to rows and weights.
    #[inline(always)]
    fn draw(
        &self,
        start: u64,
        range: Range<usize>,
        tuples: &mut TupleBatch,
        scratch: &mut DrawScratch,
    ) {
        let (len, first, count) = (tuples.len(), range.start, range.len().min(BATCH));
        let weights = &mut tuples.weights[range];
        weights.fill(1.0);
        for ((size, slots), groups) in self.shape.samples().zip(&self.groups) {
            for (position, slot) in slots.clone().enumerate() {
                if let Some(stream) = self.streams[slot] {
                    stream.fill_uniform(start + first as u64, &mut scratch.uniforms[..count]);
                }
                let rows = &mut tuples.rows[slot * len + first..][..count];
                let (earlier, current) = scratch.levels.split_at_mut(position);
                let earlier_levels = if self.debias { &*earlier } else { &[] };
                let slot = SlotBatch {
                    rows,
                    weights,
                    uniforms: &mut scratch.uniforms,
                    levels: &mut current[0],
                    weight_scale: groups.count() as f64 / (size - earlier_levels.len()) as f64,
                };
                match earlier_levels {
                    [] => slot.draw(groups, size, |_, _| 0.0),
                    [a] => slot.draw(groups, size, |i, level| to_indicator(a[i] == level)),
                    [a, b] => slot.draw(groups, size, |i, level| {
                        to_indicator(a[i] == level) + to_indicator(b[i] == level)
                    }),
                    _ => {
                        let used_rows = &mut scratch.used_rows;
                        used_rows.fill(0.0);
                        for earlier_level in earlier_levels {
                            for i in 0..count {
                                used_rows[i] +=
                                    to_indicator(earlier_level[i] == to_float(slot.rows[i]));
                            }
                        }
                        slot.draw(groups, size, |i, _| used_rows[i]);
                    }
                }
            }
            if !self.debias {
                continue;
            }
            // As `TupleBatch::convert_ranks_to_rows`, among the slots that fell in one group.
            for earlier in slots.clone().rev() {
                for later in earlier + 1..slots.end {
                    let [a, b] = [earlier, later].map(|slot| &scratch.levels[slot - slots.start]);
                    let (head, tail) = tuples.rows.split_at_mut(later * len);
                    let used_rows = &head[earlier * len + first..][..count];
                    let rows = &mut tail[first..][..count];
                    for i in 0..count {
                        let is_shifted = rows[i] as isize >= used_rows[i] as isize;
                        rows[i] += usize::from((a[i] == b[i]) & is_shifted);
                    }
                }
            }
        }
    }
}

#[repr(align(64))]
struct DrawScratch {
    uniforms: BatchValues,
    used_rows: BatchValues,
    /// The levels of each slot of one sample.
    levels: Vec<BatchValues>,
}

impl DrawScratch {
    fn new(shape: &Shape) -> Self {
        let order = shape.orders().iter().copied().max().unwrap_or(0);
        Self {
            uniforms: [0.0; BATCH],
            used_rows: [0.0; BATCH],
            levels: vec![[0.0; BATCH]; order],
        }
    }
}

/// One slot of a batch of tuples. Its `rows` hold levels until it is drawn.
struct SlotBatch<'a> {
    rows: &'a mut [usize],
    weights: &'a mut [f64],
    uniforms: &'a mut BatchValues,
    levels: &'a mut BatchValues,
    weight_scale: f64,
}

impl SlotBatch<'_> {
    /// Draws a row from each tuple's group, excluding the `used_rows(i, level)` that earlier slots
    /// used.
    #[inline(always)]
    fn draw(self, groups: &Groups, size: usize, used_rows: impl Fn(usize, f64) -> f64) {
        match groups {
            Groups::Even(count) => {
                let (min_size, larger_count) = ((size / count) as f64, (size % count) as f64);
                self.draw_from(used_rows, |level| {
                    let level = to_float(level);
                    let start = level * min_size
                        + if level < larger_count {
                            level
                        } else {
                            larger_count
                        };
                    (start, min_size + to_indicator(level < larger_count))
                });
            }
            Groups::Bounds(bounds) => self.draw_from(used_rows, |level| {
                (
                    to_float(bounds[level]),
                    to_float(bounds[level + 1] - bounds[level]),
                )
            }),
        }
    }

    /// `locate` gives a level's first row and number of rows.
    #[inline(always)]
    fn draw_from(
        self,
        used_rows: impl Fn(usize, f64) -> f64,
        locate: impl Fn(usize) -> (f64, f64),
    ) {
        let count = self.rows.len().min(self.weights.len()).min(BATCH);
        for i in 0..count {
            let (level, (start, size)) = (to_float(self.rows[i]), locate(self.rows[i]));
            let available_rows = size - used_rows(i, level);
            let available_rows = if available_rows > 0.0 {
                available_rows
            } else {
                0.0
            };
            let position = self.uniforms[i] * available_rows;
            let rank = position.floor();
            self.levels[i] = level;
            self.uniforms[i] = position - rank;
            self.weights[i] *= available_rows * self.weight_scale;
            self.rows[i] = to_index(start + rank);
        }
    }
}

#[inline(always)]
fn to_indicator(condition: bool) -> f64 {
    if condition { 1.0 } else { 0.0 }
}

/// Adding 2⁵² moves a smaller integer into the low mantissa bits. Unlike a cast, it vectorises.
const SHIFT: f64 = (1u64 << 52) as f64;

#[inline(always)]
fn to_float(index: usize) -> f64 {
    f64::from_bits(SHIFT.to_bits() | index as u64) - SHIFT
}

#[inline(always)]
fn to_index(integer: f64) -> usize {
    ((integer + SHIFT).to_bits() - SHIFT.to_bits()) as usize
}

impl Sampler for Icudo {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        self.array.rows()
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        if !self.fill_by_run(start, tuples) {
            self.fill_by_batch(start, tuples);
        }
    }

    fn can_have_zero_weight(&self) -> bool {
        let mut samples = self.shape.samples().zip(&self.groups);
        !samples.all(|((size, slots), groups)| {
            matches!(groups, Groups::Even(count) if size / count >= slots.len())
        })
    }
}
