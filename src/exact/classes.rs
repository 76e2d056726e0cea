//! Stable partition of a column into two classes.

use rayon::prelude::*;

use crate::error::Result;
use crate::memory::{try_collect, try_par_collect};
use crate::parallel::{CHUNK_SIZE, CancellationToken};
use crate::require;
use crate::sort::split_prefix;

/// Writes the `values` whose flag is 0 to `output`, and then the others, each in input order.
pub fn partition_by_flag(
    values: &[u64],
    flags: &[u8],
    output: &mut [u64],
    token: &CancellationToken,
) -> Result<()> {
    require!(
        values.len() == flags.len() && values.len() == output.len(),
        "values, flags and the output must have equal lengths"
    );
    let count_unset = |flags: &[u8]| flags.iter().map(|&flag| u32::from(flag == 0)).sum::<u32>();
    let chunks = flags.par_chunks(CHUNK_SIZE);
    let unset_counts = try_par_collect(chunks.map(|flags| count_unset(flags) as usize))?;
    let (mut unset_output, mut set_output) = output.split_at_mut(unset_counts.iter().sum());
    let chunk_outputs = flags
        .chunks(CHUNK_SIZE)
        .zip(unset_counts)
        .map(|(flags, count)| {
            [
                split_prefix(&mut unset_output, count),
                split_prefix(&mut set_output, flags.len() - count),
            ]
        });
    let chunks = values
        .par_chunks(CHUNK_SIZE)
        .zip(flags.par_chunks(CHUNK_SIZE));
    let tasks = chunks.zip(try_collect(chunk_outputs)?);
    tasks.try_for_each(|((values, flags), [unset_output, set_output])| {
        // Each value is written to both outputs, so that no branch depends on its flag.
        let mut set_count = 0;
        for (row, (&value, &flag)) in values.iter().zip(flags).enumerate() {
            if let Some(slot) = unset_output.get_mut(row - set_count) {
                *slot = value;
            }
            if let Some(slot) = set_output.get_mut(set_count) {
                *slot = value;
            }
            set_count += usize::from(flag != 0);
        }
        token.check()
    })
}
