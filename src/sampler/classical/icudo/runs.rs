//! The fast path for a full factorial with many levels.
//!
//! Along a run only the last slot changes its group, and two slots seldom share one. A row then
//! costs one integer multiplication. The other tuples fall back to `Icudo::draw`.

use std::array::from_fn;
use std::ops::Range;

use super::{DrawScratch, Icudo};
use crate::oa::{BAND_LEVELS, Factorial};
use crate::sampler::TupleBatch;
use crate::simd::run_vectorized;

const MAX_RUN_LEN: usize = BAND_LEVELS as usize;
/// Minimum levels per column at which a run amortises the divisions that locate it.
const MIN_LEVELS: usize = 64;

/// A group's first row and row count.
type GroupSpan = (usize, usize);

/// The last slot's groups in one band.
struct Band {
    levels: Range<usize>,
    groups: [GroupSpan; MAX_RUN_LEN],
    sizes: [f64; MAX_RUN_LEN],
}

impl Icudo {
    /// Implements `fill` for a large factorial of 2 to 4 columns. Otherwise returns false.
    pub(super) fn fill_by_run(&self, start: u64, tuples: &mut TupleBatch) -> bool {
        let levels = self.array.levels();
        let has_enough_levels = levels.iter().all(|&count| count >= MIN_LEVELS);
        match (
            self.array.factorial().filter(|_| has_enough_levels),
            levels.len(),
        ) {
            (Some(factorial), 2) => self.fill_runs::<2>(factorial, start, tuples),
            (Some(factorial), 3) => self.fill_runs::<3>(factorial, start, tuples),
            (Some(factorial), 4) => self.fill_runs::<4>(factorial, start, tuples),
            _ => return false,
        }
        true
    }

    fn fill_runs<const SLOTS: usize>(
        &self,
        factorial: &Factorial,
        start: u64,
        tuples: &mut TupleBatch,
    ) {
        let (last, mut levels) = (SLOTS - 1, [0; SLOTS]);
        let (mut band, mut scratch, mut filled) = (None::<Band>, None, 0);
        while filled < tuples.len() {
            let len = factorial.locate_run(start + filled as u64, &mut levels);
            let range = filled..tuples.len().min(filled + len);
            let band = match &mut band {
                Some(band) if band.levels.contains(&levels[last]) => band,
                stale => stale.insert(self.build_band(levels[last])),
            };
            self.draw_independently(start, range.clone(), levels, band, tuples);
            self.visit_collisions(&levels, range.len(), |offsets| {
                let range = filled + offsets.start..filled + offsets.end;
                for (slot, &level) in levels[..last].iter().enumerate() {
                    tuples.slot_mut(slot)[range.clone()].fill(level);
                }
                for (row, offset) in tuples.slot_mut(last)[range.clone()].iter_mut().zip(offsets) {
                    *row = levels[last] + offset;
                }
                let scratch = scratch.get_or_insert_with(|| DrawScratch::new(&self.shape));
                run_vectorized(
                    #[inline(always)]
                    || self.draw(start, range, tuples, scratch),
                );
            });
            filled = range.end;
        }
    }

    fn build_band(&self, level: usize) -> Band {
        let sample = self.groups.len() - 1;
        let (groups, rows) = (&self.groups[sample], self.shape.sizes()[sample]);
        let low = level / MAX_RUN_LEN * MAX_RUN_LEN;
        let mut band = Band {
            levels: low..groups.count().min(low + MAX_RUN_LEN),
            groups: [(0, 0); MAX_RUN_LEN],
            sizes: [0.0; MAX_RUN_LEN],
        };
        for (index, level) in band.levels.clone().enumerate() {
            band.groups[index] = groups.locate(rows, level);
            band.sizes[index] = band.groups[index].1 as f64;
        }
        band
    }

    /// Draws a run, which begins at `levels`, as if no two slots shared a group.
    fn draw_independently<const SLOTS: usize>(
        &self,
        start: u64,
        range: Range<usize>,
        levels: [usize; SLOTS],
        band: &Band,
        tuples: &mut TupleBatch,
    ) {
        let (len, first) = (range.len(), start + range.start as u64);
        let (mut fixed, mut weight) = ([(0, 0); SLOTS], self.unit_weight);
        for ((size, slots), groups) in self.shape.samples().zip(&self.groups) {
            for slot in slots.start..slots.end.min(SLOTS - 1) {
                fixed[slot] = groups.locate(size, levels[slot]);
                weight *= fixed[slot].1 as f64;
            }
        }
        let index = levels[SLOTS - 1] - band.levels.start;
        let sizes = &band.sizes[index..][..len];
        for (output, size) in tuples.weights[range.clone()].iter_mut().zip(sizes) {
            *output = weight * size;
        }
        let (stride, varying) = (tuples.len(), &band.groups[index..][..len]);
        let mut slots = tuples.rows.chunks_exact_mut(stride);
        let rows: [_; SLOTS] = from_fn(|_| &mut slots.next().unwrap_or_default()[range.clone()]);
        let streams: [_; SLOTS] = from_fn(|slot| self.streams[slot]);
        if let [Some(stream), rest @ ..] = &streams[..]
            && rest.iter().all(Option::is_none)
        {
            let mut next = stream.iter_u64(first);
            pick_rows(rows, fixed, varying, |slot, _, remaining_bits| {
                if slot == 0 { next() } else { remaining_bits }
            });
        } else {
            pick_rows(rows, fixed, varying, |slot, i, remaining_bits| {
                streams[slot].map_or(remaining_bits, |stream| stream.draw_u64(first + i as u64))
            });
        }
    }

    /// Calls `visit` with the offsets in a run at which two slots of one sample share a group.
    fn visit_collisions(&self, levels: &[usize], len: usize, mut visit: impl FnMut(Range<usize>)) {
        let last = levels.len() - 1;
        for (_, slots) in self.shape.samples().filter(|_| self.debias) {
            let fixed = &levels[slots.start..slots.end.min(last)];
            if (1..fixed.len()).any(|index| fixed[..index].contains(&fixed[index])) {
                return visit(0..len);
            }
            for level in fixed.iter().filter(|_| slots.end > last) {
                if let Some(offset) = level.checked_sub(levels[last]).filter(|&index| index < len) {
                    visit(offset..offset + 1);
                }
            }
        }
    }
}

/// Draws rows from the `fixed` groups, and for the last slot from the `varying` ones. `bits(slot,
/// tuple, remaining_bits)` supplies the random bits, given those that the previous slot did not
/// use.
#[inline(never)]
fn pick_rows<const SLOTS: usize>(
    rows: [&mut [usize]; SLOTS],
    mut fixed: [GroupSpan; SLOTS],
    varying: &[GroupSpan],
    mut bits: impl FnMut(usize, usize, u64) -> u64,
) {
    let rows = rows.map(|rows| &mut rows[..varying.len()]);
    for (i, &group) in varying.iter().enumerate() {
        fixed[SLOTS - 1] = group;
        let mut remaining_bits = 0;
        for (slot, (start, size)) in fixed.into_iter().enumerate() {
            let product = u128::from(bits(slot, i, remaining_bits)) * size as u128;
            // The check also keeps the loop scalar, which is faster with such wide products.
            rows[slot][i] = start
                .checked_add((product >> 64) as usize)
                .expect("rows fit");
            remaining_bits = product as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Groups;
    use super::*;
    use crate::sampler::{Sampler, Shape};

    /// Returns a row count and `count` uneven groups, including empty and single-row ones.
    fn make_uneven_groups(count: usize) -> (usize, Groups) {
        let bounds: Vec<_> = (0..=count).map(|level| level * level / 40).collect();
        (bounds[count], Groups::Bounds(bounds))
    }

    #[test]
    fn runs_give_the_tuples_and_weights_of_batches() {
        let even = |rows, count| (rows, Groups::Even(count));
        for debias in [true, false] {
            let cases = [
                (vec![even(1000, 131)], vec![2], 2),
                (vec![even(70, 70)], vec![3], 1),
                (vec![even(500_003, 65)], vec![3], 1),
                (vec![make_uneven_groups(150)], vec![2], 1),
                (vec![even(700, 64), even(99_999, 65)], vec![2, 2], 1),
                (vec![make_uneven_groups(64), even(999, 67)], vec![2, 1], 1),
                (vec![even(300, 64), make_uneven_groups(66)], vec![1, 2], 1),
            ];
            for (samples, orders, copies) in cases {
                let (sizes, groups) = samples.into_iter().unzip();
                let shape = Shape::new(sizes, orders).unwrap();
                let slots = shape.slots();
                let sampler = Icudo::new(shape, groups, slots, copies, debias, 1).unwrap();
                let (mut fast, mut general) = (TupleBatch::default(), TupleBatch::default());
                let step = (sampler.count() as usize / 300).max(1001);
                for start in (0..sampler.count()).step_by(step) {
                    let len = (sampler.count() - start).min(1001) as usize;
                    fast.resize(slots, len);
                    general.resize(slots, len);
                    assert!(sampler.fill_by_run(start, &mut fast));
                    sampler.fill_by_batch(start, &mut general);
                    assert!(sampler.can_have_zero_weight() || !general.weights.contains(&0.0));
                    fast.drop_zero_weights();
                    general.drop_zero_weights();
                    assert_eq!(fast.rows, general.rows);
                    for (actual, expected) in fast.weights.iter().zip(&general.weights) {
                        assert!((actual / expected - 1.0).abs() < 1e-14);
                    }
                }
            }
        }
    }
}
