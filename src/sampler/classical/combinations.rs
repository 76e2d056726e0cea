//! Ranking of combinations, and their assignment to slots.

use crate::random::Stream;

/// Counts the subsets of `order` among `size` items; `None` if 128 bits could overflow.
pub fn count_combinations(size: usize, order: usize) -> Option<u128> {
    if order > size {
        return Some(0);
    }
    (0..order.min(size - order)).try_fold(1u128, |sets, position| {
        let product = sets.checked_mul((size - position) as u128)?;
        Some(match position {
            0 => product,
            1 => product / 2,
            _ => product / (position as u128 + 1),
        })
    })
}

/// Writes combination `index` in colexicographic order to `set`, smallest item first.
pub fn unrank_combination(mut index: u128, set: &mut [usize]) {
    let mut factorial: f64 = (1..=set.len()).map(|factor| factor as f64).product();
    for order in (2..=set.len()).rev() {
        let sets = |size| count_combinations(size, order).unwrap_or(u128::MAX);
        let root = (index as f64 * factorial).powf(1.0 / order as f64);
        let mut item = (root + (order - 1) as f64 / 2.0) as usize;
        while sets(item) > index {
            item -= 1;
        }
        while sets(item + 1) <= index {
            item += 1;
        }
        set[order - 1] = item;
        index -= sets(item);
        factorial /= order as f64;
    }
    set[0] = index as usize;
}

/// Advances `set` to the next subset of `0..size`. After the last it wraps and returns `false`.
#[inline(always)]
pub fn advance_combination(set: &mut [usize], size: usize) -> bool {
    for position in 0..set.len() {
        if set[position] + 1 < set.get(position + 1).copied().unwrap_or(size) {
            set[position] += 1;
            return true;
        }
        set[position] = position;
    }
    false
}

/// Shuffles the `rows` of tuple `index`, for kernels that are not symmetric.
#[inline(always)]
pub fn shuffle_slots(stream: Stream, index: u64, rows: &mut [usize]) {
    for last in 1..rows.len() {
        let counter = index
            .wrapping_mul(rows.len() as u64)
            .wrapping_add(last as u64);
        rows.swap(last, stream.draw_index(counter, last + 1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unranking_follows_advancing() {
        for (size, order) in [(1, 1), (9, 1), (40, 2), (12, 5), (34, 32)] {
            let (mut set, mut actual): (Vec<_>, _) = ((0..order).collect(), vec![0; order]);
            let count = count_combinations(size, order).unwrap();
            for index in 0..count {
                unrank_combination(index, &mut actual);
                assert_eq!(actual, set);
                assert_eq!(advance_combination(&mut set, size), index + 1 < count);
            }
        }
    }

    #[test]
    fn last_of_very_many_sets_is_unranked() {
        let (size, mut set) = (4_000_000_000, [0; 3]);
        unrank_combination(count_combinations(size, 3).unwrap() - 1, &mut set);
        assert_eq!(set, [size - 3, size - 2, size - 1]);
    }
}
