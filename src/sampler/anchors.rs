//! The first-order pilot: the kernel's conditional mean given sampled anchor rows.

use super::{Net, Sampler, Shape, TupleBatch};
use crate::error::Result;
use crate::memory::{allocate_capacity, try_collect};
use crate::random::Stream;
use crate::require;
use crate::simd::run_vectorized;

/// Tuples indexed by group, half, anchor, position and inner sample, the last varying fastest.
///
/// Each group draws one anchor row from every stratum of one sample. Within each of its two halves,
/// all anchors share one small net of inner samples, whose effects therefore cancel between
/// anchors. A position is the slot that the anchor fills. Weights average 1 over each net.
pub struct Anchors {
    shape: Shape,
    slot: usize,
    strata: usize,
    positions: usize,
    /// By group and stratum.
    anchors: Vec<usize>,
    /// By group, half and position.
    inner_samples: Vec<TupleBatch>,
}

impl Anchors {
    /// The inner samples are `net.count()` points on the axes of `net`; `edges` bound the strata.
    pub fn new(
        net: &Net,
        sample: usize,
        edges: &[usize],
        groups: usize,
        symmetric: bool,
        seed: u64,
    ) -> Result<Self> {
        let shape = net.shape().clone();
        let (size, slots) = shape.samples().nth(sample).unwrap_or((0, 0..0));
        require!(
            edges.len() > 1 && edges.is_sorted_by(|a, b| a < b) && edges.last() == Some(&size),
            "edges must increase strictly and end at {size}, the size of sample {sample}"
        );
        let stream = Stream::new(seed);
        let strata = edges.len() - 1;
        let positions = if symmetric { 1 } else { slots.len() };
        let anchor_stream = stream.derive_stream(0);
        let anchors = (0..groups * strata).map(|index| {
            let edge = &edges[index % strata..];
            edge[0] + anchor_stream.draw_index(index as u64, edge[1] - edge[0])
        });
        let mut inner_samples = allocate_capacity(groups * 2 * positions)?;
        for label in 1..=groups * 2 * positions {
            let mut tuples = TupleBatch::default();
            tuples.try_resize(shape.slots(), net.count() as usize)?;
            net.fill_ranks(
                stream.derive_stream(label as u64),
                0,
                Some(slots.start),
                |_, _, _| (),
                &mut tuples,
            );
            let mean = tuples.weights.iter().sum::<f64>() / tuples.len() as f64;
            tuples.weights.iter_mut().for_each(|weight| *weight /= mean);
            inner_samples.push(tuples);
        }
        Ok(Self {
            slot: slots.start,
            strata,
            positions,
            anchors: try_collect(anchors)?,
            inner_samples,
            shape,
        })
    }

    /// Calls `visit(offset, len, first inner sample, run index)` for each run of tuples in
    /// `start..start + len` that differ only in the inner sample.
    #[inline(always)]
    fn visit_runs(
        &self,
        start: usize,
        len: usize,
        mut visit: impl FnMut(usize, usize, usize, usize),
    ) {
        let points = self.inner_samples[0].len();
        let (mut run, mut first, mut offset) = (start / points, start % points, 0);
        while offset < len {
            let run_len = (points - first).min(len - offset);
            visit(offset, run_len, first, run);
            (run, first, offset) = (run + 1, 0, offset + run_len);
        }
    }
}

impl Sampler for Anchors {
    fn shape(&self) -> &Shape {
        &self.shape
    }

    fn count(&self) -> u64 {
        let points = self.inner_samples.first().map_or(0, TupleBatch::len);
        (self.inner_samples.len() * self.strata * points) as u64
    }

    fn fill(&self, start: u64, tuples: &mut TupleBatch) {
        let total = tuples.len();
        self.visit_runs(start as usize, total, |offset, len, first, run| {
            let (anchor_index, position) = (run / self.positions, run % self.positions);
            let (half, stratum) = (anchor_index / self.strata, anchor_index % self.strata);
            let inner_samples = &self.inner_samples[half * self.positions + position];
            for slot in 0..self.shape.slots() {
                let rows = &mut tuples.slot_mut(slot)[offset..][..len];
                if slot == self.slot {
                    rows.fill(self.anchors[half / 2 * self.strata + stratum]);
                } else {
                    rows.copy_from_slice(&inner_samples.slot(slot)[first..][..len]);
                }
            }
            tuples.weights[offset..][..len].copy_from_slice(&inner_samples.weights[first..][..len]);
        });
        run_vectorized(
            #[inline(always)]
            || {
                self.shape
                    .samples()
                    .for_each(|(_, slots)| tuples.convert_ranks_to_rows(slots))
            },
        );
        self.visit_runs(start as usize, total, |offset, len, _, run| {
            let target = self.slot + run % self.positions;
            if target != self.slot {
                let (head, tail) = tuples.rows.split_at_mut(target * total);
                head[self.slot * total + offset..][..len]
                    .swap_with_slice(&mut tail[offset..][..len]);
            }
        });
    }
}
