//! A kernel's sums between groups of rows, optionally at narrower bandwidths in the same pass.

use std::ops::Range;

use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::layer::StripSpan;
use super::pair_kernel::{PairKernel, StripOrigin, Workspace, visit_strips};
use super::profile::Profile;
use super::{PANEL, TILE, choose_patch_side, run_with_simd};
use crate::error::Result;
use crate::memory::{allocate_filled, push};
use crate::parallel::CancellationToken;
use crate::require;
use crate::simd::Dispatch;

/// Values are raised to this before taking powers, which keeps the powers from being subnormal.
const MIN_BASE: f64 = 1e-19;

pub struct GroupSums<'a> {
    pub kernel: &'a PairKernel<'a>,
    /// The row at each position, and the positions at which groups begin and the last ends.
    pub order: &'a [usize],
    pub edges: &'a [usize],
    /// Whether to add a quarter and a sixteenth of the kernel's bandwidth.
    pub adds_bandwidths: bool,
}

impl GroupSums<'_> {
    /// Returns groups × groups × 3 bandwidths. Each pair of rows counts once, in the upper triangle.
    pub fn compute(&self, arch: impl Dispatch, token: &CancellationToken) -> Result<Vec<[f64; 3]>> {
        require!(
            self.order.iter().all(|&row| row < self.kernel.rows())
                && self.edges.is_sorted()
                && self.edges.first() == Some(&0)
                && self.edges.last() == Some(&self.order.len()),
            "the order and edges do not fit the samples"
        );
        require!(!self.kernel.single, "group sums need double precision");
        arch.run(GroupSummation(self, token))
    }

    fn find_group(&self, position: usize) -> usize {
        self.edges.partition_point(|&edge| edge <= position) - 1
    }

    fn find_groups(&self, positions: &Range<usize>) -> Range<usize> {
        self.find_group(positions.start)..self.find_group(positions.end - 1) + 1
    }

    /// Returns the sums of the groups that the patch's rows and columns touch.
    fn sum_patch<S: Simd>(
        &self,
        simd: S,
        workspace: &mut Workspace,
        [rows, columns]: &[Range<usize>; 2],
    ) -> Result<Vec<[f64; 3]>> {
        let [row_groups, column_groups] = [rows, columns].map(|run| self.find_groups(run));
        let mut sums = allocate_filled([0.0; 3], row_groups.len() * column_groups.len())?;
        let add_strip = |workspaces: &mut [Workspace], span: StripSpan, origin: StripOrigin| {
            workspaces[0].fill(simd, span);
            let strip = workspaces[0].strip_mut();
            let (top, left) = (rows.start + origin.top, columns.start + origin.start);
            let (bottom, right) = (top + span.rows.len(), columns.end.min(left + origin.width));
            if left >= right {
                return;
            }
            let touched_groups = self.find_groups(&(left..right));
            for group in self.find_groups(&(top..bottom)) {
                let mut by_column = [[0.0; TILE]; 3];
                for row in top.max(self.edges[group])..bottom.min(self.edges[group + 1]) {
                    let start = (row + 1).clamp(left, right) - left;
                    let values = &strip[(row - top) * origin.width..][start..right - left];
                    self.add_row(simd, values, by_column.each_mut().map(|c| &mut c[start..]));
                }
                let row_sums = &mut sums[(group - row_groups.start) * column_groups.len()..];
                for other in touched_groups.clone() {
                    let run = self.edges[other].max(left)..self.edges[other + 1].min(right);
                    let mut total = [0.0; 3];
                    for column in run.start - left..run.end - left {
                        total = std::array::from_fn(|c| total[c] + by_column[c][column]);
                    }
                    let entry = &mut row_sums[other - column_groups.start];
                    *entry = std::array::from_fn(|c| entry[c] + total[c]);
                }
            }
        };
        let runs = [&self.order[rows.clone()], &self.order[columns.clone()]];
        let workspaces = std::slice::from_mut(workspace);
        visit_strips(simd, workspaces, runs, rows == columns, add_strip)?;
        Ok(sums)
    }

    /// At a quarter of the bandwidth, a kernel's value is a function of its value.
    fn add_row<S: Simd>(&self, simd: S, values: &[f64], sums: [&mut [f64]; 3]) {
        run_with_simd(
            simd,
            #[inline(always)]
            move || {
                let clamp = |value: f64| if value > MIN_BASE { value } else { MIN_BASE };
                let fourth = |value: f64| (value * value) * (value * value);
                match self.kernel.profile() {
                    Profile::Gaussian if self.adds_bandwidths => {
                        add_bandwidths(values, sums, |v| fourth(fourth(clamp(v))));
                    }
                    Profile::Laplace if self.adds_bandwidths => {
                        add_bandwidths(values, sums, |v| fourth(clamp(v)));
                    }
                    Profile::InverseMultiquadric if self.adds_bandwidths => {
                        add_bandwidths(values, sums, |v| v / (16.0 - 15.0 * v * v).sqrt());
                    }
                    _ => (sums[0].iter_mut().zip(values)).for_each(|(sum, value)| *sum += value),
                }
            },
        );
    }
}

#[inline(always)]
fn add_bandwidths(values: &[f64], [a, b, c]: [&mut [f64]; 3], quarter: impl Fn(f64) -> f64) {
    for (((&value, a), b), c) in values.iter().zip(a).zip(b).zip(c) {
        let narrower = quarter(value);
        *a += value;
        *b += narrower;
        *c += quarter(narrower);
    }
}

struct GroupSummation<'a>(&'a GroupSums<'a>, &'a CancellationToken);

impl WithSimd for GroupSummation<'_> {
    type Output = Result<Vec<[f64; 3]>>;

    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self(request, token) = self;
        let (length, group_count) = (request.order.len(), request.edges.len() - 1);
        // The patches do not depend on the number of threads, so the sums' bits do not either.
        let side = (length / 8).next_multiple_of(PANEL).max(TILE);
        let side = side.min(choose_patch_side(request.kernel.depth()));
        let mut patches = Vec::new();
        for top in (0..length).step_by(side) {
            for left in (top..length).step_by(side) {
                let runs = [top, left].map(|start| start..length.min(start + side));
                push(&mut patches, runs)?;
            }
        }
        let mut sums = allocate_filled([0.0; 3], group_count * group_count)?;
        let sum_patch = |workspace: &mut Option<_>, patch: &[Range<usize>; 2]| {
            token.check()?;
            let workspace = match workspace {
                Some(workspace) => workspace,
                None => workspace.insert(Workspace::new(request.kernel, false)?),
            };
            let [height, width] = patch.each_ref().map(|run| run.len() as u64);
            let is_diagonal = patch[0] == patch[1];
            token.advance(if is_diagonal {
                height * (height - 1) / 2
            } else {
                height * width
            });
            request.sum_patch(simd, workspace, patch)
        };
        for batch in patches.chunks(1024) {
            let results: Result<Vec<_>> = batch.par_iter().map_init(|| None, sum_patch).collect();
            for (patch, result) in batch.iter().zip(results?) {
                let [rows, columns] = patch.each_ref().map(|run| request.find_groups(run));
                for (row, terms) in rows.zip(result.chunks(columns.len())) {
                    let row_sums = sums[row * group_count..][columns.clone()].as_flattened_mut();
                    (row_sums.iter_mut().zip(terms.as_flattened())).for_each(|(sum, t)| *sum += t);
                }
            }
        }
        Ok(sums)
    }
}
