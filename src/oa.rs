//! Orthogonal arrays, whose rows are computed from their index and never stored.
//!
//! At full strength an array is a `factorial`. Below it, it is a product of `linear` codes, one
//! for each prime power in the number of levels; the other files supply their generators.
//! See Hedayat, Sloane and Stufken, *Orthogonal Arrays* (1999).

mod bush;
mod factorial;
pub mod field;
mod linear;
mod modular;
mod rao_hamming;
pub mod shuffle;

pub use factorial::{BAND_LEVELS, Factorial};
use linear::{Construction, LinearCode};
use shuffle::{MAX_TABLE_LEN, Shuffle};

use crate::error::{Error, Result};
use crate::memory::{allocate_capacity, require_free_memory};
use crate::random::Stream;
use crate::require;

pub const MAX_LEVELS: usize = i32::MAX as usize;

pub struct OrthogonalArray {
    levels: Vec<usize>,
    rows: u64,
    kind: ArrayKind,
}

enum ArrayKind {
    Factorial(Factorial),
    CodeProduct(CodeProduct),
}

/// A coset is a shifted copy of the smallest array, and a repeat is one pass through the cosets.
/// Rows are indexed by the digits of each code, then by coset, then by repeat. The cosets of a
/// repeat share their level permutations, so no two of their rows agree in more columns than the
/// strength.
struct CodeProduct {
    codes: Vec<LinearCode>,
    /// The least common multiple of the levels, which each column reduces modulo its level count.
    common_levels: usize,
    repeat_rows: u64,
    stream: Option<Stream>,
    first_shuffles: Vec<Shuffle>,
}

/// The constructions whose product is the smallest array known here, or none for the factorial.
struct ArrayPlan {
    factors: Vec<Construction>,
    rows: u64,
}

impl ArrayPlan {
    fn new(levels: &[usize], strength: usize, copies: u64) -> Option<Self> {
        let factorial = multiply_checked(levels.iter().map(|&l| Some(l as u64))).map(|rows| Self {
            factors: Vec::new(),
            rows,
        });
        let linear = compute_lcm(levels)
            .filter(|&common_levels| common_levels > 1 && strength < levels.len())
            .and_then(|common_levels| {
                let factors =
                    Construction::choose_factors(common_levels, levels.len(), strength, copies)?;
                let rows = multiply_checked(factors.iter().map(Construction::rows))?;
                Some(Self { factors, rows })
            });
        factorial.into_iter().chain(linear).min_by_key(|r| r.rows)
    }
}

fn multiply_checked(mut factors: impl Iterator<Item = Option<u64>>) -> Option<u64> {
    factors.try_fold(1u64, |product, factor| product.checked_mul(factor?))
}

fn compute_lcm(levels: &[usize]) -> Option<usize> {
    levels.iter().try_fold(1usize, |multiple, &level| {
        let (mut a, mut b) = (multiple, level);
        while b > 0 {
            (a, b) = (b, a % b);
        }
        (multiple / a)
            .checked_mul(level)
            .filter(|&m| m <= MAX_LEVELS)
    })
}

fn validate_levels(levels: &[usize], strength: usize) -> Result<()> {
    require!(
        levels.iter().all(|level| (1..=MAX_LEVELS).contains(level)),
        "levels must be between 1 and {MAX_LEVELS}"
    );
    require!(
        (1..=levels.len()).contains(&strength),
        "strength must be between 1 and the number of columns ({}), got {strength}",
        levels.len()
    );
    Ok(())
}

/// Returns the row count of the smallest array for `levels` and `strength`; `None` on overflow.
pub fn count_min_rows(levels: &[usize], strength: usize) -> Result<Option<u64>> {
    validate_levels(levels, strength)?;
    Ok(ArrayPlan::new(levels, strength, 1).map(|plan| plan.rows))
}

impl OrthogonalArray {
    /// Builds `copies` times the minimum number of rows. With a `stream`, levels are permuted.
    pub fn new(
        levels: Vec<usize>,
        strength: usize,
        copies: u64,
        stream: Option<Stream>,
    ) -> Result<Self> {
        validate_levels(&levels, strength)?;
        require!(copies > 0, "index must be positive");
        let too_large = || Error::Invalid("the array is too large; lower levels".into());
        let plan = ArrayPlan::new(&levels, strength, copies).ok_or_else(too_large)?;
        let rows = plan.rows.checked_mul(copies).ok_or_else(too_large)?;
        let Some(common_levels) = compute_lcm(&levels).filter(|_| !plan.factors.is_empty()) else {
            let kind = ArrayKind::Factorial(Factorial::new(&levels, rows)?);
            return Ok(Self { levels, rows, kind });
        };
        require_free_memory(plan.factors.iter().map(Construction::bytes).sum())?;
        let codes: Vec<_> = plan.factors.iter().map(Construction::build_code).collect();
        let cosets: u64 = codes.iter().map(|code| code.cosets as u64).product();
        // If `copies` exceeds the cosets, a stronger array of the same size has fewer coincidences.
        if let Some(stronger) = count_min_rows(&levels, strength + 1)?
            && (copies > cosets || stronger == plan.rows)
            && rows.is_multiple_of(stronger)
        {
            return Self::new(levels, strength + 1, rows / stronger, stream);
        }
        let mut product = CodeProduct {
            codes,
            common_levels,
            repeat_rows: plan.rows * cosets.min(copies),
            stream,
            first_shuffles: Vec::new(),
        };
        // These are built once, so they can afford larger tables than those of later repeats.
        let mut shuffles = allocate_capacity(levels.len())?;
        for stream in product.derive_streams(0, levels.len()) {
            shuffles.push(Shuffle::with_table_limit(
                stream,
                common_levels as u128,
                1 << 20,
            )?);
        }
        product.first_shuffles = shuffles;
        let kind = ArrayKind::CodeProduct(product);
        Ok(Self { levels, rows, kind })
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn levels(&self) -> &[usize] {
        &self.levels
    }

    pub fn factorial(&self) -> Option<&Factorial> {
        match &self.kind {
            ArrayKind::Factorial(factorial) => Some(factorial),
            ArrayKind::CodeProduct(_) => None,
        }
    }

    /// A bound on what one call of `fill` allocates: the shuffles of two repeats.
    pub fn bytes_to_fill(&self) -> usize {
        match &self.kind {
            ArrayKind::CodeProduct(product)
                if product.stream.is_some() && self.rows > product.repeat_rows =>
            {
                let table = product.common_levels.min(MAX_TABLE_LEN) * size_of::<usize>();
                2 * self.levels.len() * (table + 2 * size_of::<Shuffle>())
            }
            _ => 0,
        }
    }

    /// Writes the rows from `start` on, column after column, into all of `out`.
    #[inline(always)]
    pub fn fill(&self, start: u64, out: &mut [usize]) {
        if out.is_empty() {
            return;
        }
        match &self.kind {
            ArrayKind::Factorial(factorial) => factorial.fill(start, out),
            ArrayKind::CodeProduct(product) => product.fill(&self.levels, start, out),
        }
    }
}

impl CodeProduct {
    /// Derives each column's permutation stream for `repeat`; none if levels are not permuted.
    fn derive_streams(&self, repeat: u64, columns: usize) -> impl Iterator<Item = Stream> {
        (0..columns as u64).filter_map(move |column| {
            Some(self.stream?.derive_stream(repeat).derive_stream(column))
        })
    }

    fn fill(&self, levels: &[usize], start: u64, out: &mut [usize]) {
        let len = out.len() / levels.len();
        let mut digits = vec![Vec::new(); self.codes.len()];
        let (lead, lead_size) = (&self.codes[0], self.codes[0].field.size());
        let (mut shuffled_repeat, mut later_shuffles) = (0, Vec::new());
        let mut filled = 0;
        while filled < len {
            let index = start + filled as u64;
            let (repeat, mut remainder) = (index / self.repeat_rows, index % self.repeat_rows);
            if repeat != shuffled_repeat {
                let shuffle = |stream| Shuffle::new(stream, self.common_levels as u128);
                let shuffles = self.derive_streams(repeat, levels.len()).map(shuffle);
                (shuffled_repeat, later_shuffles) = (repeat, shuffles.collect());
            }
            let shuffles = match repeat {
                0 => &self.first_shuffles,
                _ => &later_shuffles,
            };
            let mut next_digit = |radix: usize| {
                let digit = remainder % radix as u64;
                remainder /= radix as u64;
                digit as usize
            };
            for (code, digits) in self.codes.iter().zip(&mut digits) {
                digits.clear();
                digits.extend((0..code.dimension).map(|_| next_digit(code.field.size())));
            }
            for (code, digits) in self.codes.iter().zip(&mut digits) {
                digits.push(next_digit(code.cosets));
            }
            // Along a run only the very first digit changes.
            let first = std::mem::take(&mut digits[0][0]);
            let run = (lead_size - first).min(len - filled);
            for (column, out) in out.chunks_exact_mut(len).enumerate() {
                let out = &mut out[filled..filled + run];
                lead.fill_run(column, &digits[0], first, out);
                let others = self.codes.iter().zip(&digits).skip(1);
                let high = others.fold(0, |high, (code, digits)| {
                    high * code.field.size() + code.compute_entry(column, digits)
                });
                out.iter_mut().for_each(|level| *level += high * lead_size);
                if let Some(shuffle) = shuffles.get(column) {
                    out.iter_mut()
                        .for_each(|level| *level = shuffle.apply(*level));
                }
                if levels[column] != self.common_levels {
                    out.iter_mut().for_each(|level| *level %= levels[column]);
                }
            }
            filled += run;
        }
    }
}
