//! A kernel on two rows, and the traversal of a rectangle of pairs.

use pulp::Simd;

use super::aligned::AlignedBuffer;
use super::categories::Categories;
use super::layer::{DistanceForm, DistanceLayer, StripSpan, take_roots};
use super::low_dim::LowDimStrip;
use super::points::Points;
use super::profile::{Profile, SteinTerms, apply_stein};
use super::{PANEL, SINGLE_TILE, STRIP, choose_tile_width};
use crate::error::Result;
use crate::memory::try_collect;
use crate::require;

pub enum Geometry<'a> {
    SquaredDistance,
    Cityblock,
    InnerProduct,
    /// The Stein kernel of the profile, with these scores.
    Stein(Points<'a>),
}

pub struct PairKernel<'a> {
    points: Points<'a>,
    geometry: Geometry<'a>,
    profile: Profile,
    rate: f64,
    /// The term that a mismatch adds, for each categorical column.
    terms: Vec<f64>,
    /// Whether rows may be multiplied in `f32`.
    pub single: bool,
}

impl<'a> PairKernel<'a> {
    pub fn new(
        points: Points<'a>,
        geometry: Geometry<'a>,
        profile: Profile,
        rate: f64,
    ) -> Result<Self> {
        if let Geometry::Stein(scores) = &geometry {
            require!(
                (scores.rows, scores.columns) == (points.rows, points.columns),
                "score must have the shape of x"
            );
            require!(
                matches!(profile, Profile::Gaussian | Profile::InverseMultiquadric),
                "the {profile:?} profile has no Stein kernel"
            );
        }
        Ok(Self {
            points,
            geometry,
            profile,
            rate,
            terms: Vec::new(),
            single: false,
        })
    }

    /// Makes the last columns categorical: a mismatch counts as that column's `category_distances`.
    pub fn with_categories(mut self, category_distances: &[f64]) -> Result<Self> {
        let power = match self.geometry {
            _ if category_distances.is_empty() => return Ok(self),
            Geometry::SquaredDistance => 2,
            Geometry::Cityblock => 1,
            _ => 0,
        };
        require!(
            power > 0 && category_distances.len() < self.points.columns,
            "categories need a distance, and a column of numbers before them"
        );
        self.points.columns -= category_distances.len();
        self.terms = try_collect(
            category_distances
                .iter()
                .map(|distance| distance.powi(power)),
        )?;
        Ok(self)
    }

    pub fn rows(&self) -> usize {
        self.points.rows
    }

    pub fn profile(&self) -> Profile {
        self.profile
    }

    /// The numbers packed for each row.
    pub fn depth(&self) -> usize {
        match self.geometry {
            Geometry::Stein(_) => 4 * self.points.columns,
            _ => self.points.columns + self.terms.len(),
        }
    }
}

/// One thread's scratch space for one kernel.
pub(crate) struct Workspace<'a> {
    kernel: &'a PairKernel<'a>,
    layers: Vec<DistanceLayer<'a>>,
    categories: Option<Categories<'a>>,
    /// The first layer's values before the profile, where they are needed.
    raw: AlignedBuffer,
    keeps_raw: bool,
}

impl<'a> Workspace<'a> {
    pub fn new(kernel: &'a PairKernel<'a>, keeps_raw: bool) -> Result<Self> {
        let points = &kernel.points;
        let squared = DistanceForm::select_squared_distance(points.columns);
        let layer = |points, form| DistanceLayer::new(points, form, kernel.single);
        let layers = match &kernel.geometry {
            Geometry::SquaredDistance => vec![layer(points, squared)?],
            Geometry::Cityblock => vec![layer(points, DistanceForm::Absolute)?],
            Geometry::InnerProduct => vec![layer(points, DistanceForm::Dot)?],
            Geometry::Stein(scores) => vec![
                layer(points, squared)?,
                layer(scores, DistanceForm::Dot)?,
                layer(points, DistanceForm::Cross(scores))?,
            ],
        };
        Ok(Self {
            kernel,
            keeps_raw: keeps_raw || layers.len() > 1,
            layers,
            categories: (!kernel.terms.is_empty()).then(|| Categories::new(points, &kernel.terms)),
            raw: AlignedBuffer::default(),
        })
    }

    /// Returns the packed rows at `span`, if the kernel is a low-dimensional Euclidean distance.
    pub fn as_low_dim(&self, span: StripSpan) -> Option<LowDimStrip<'_>> {
        let is_distance = matches!(self.kernel.profile, Profile::Root) && !self.keeps_raw;
        (self.layers[0].as_low_dim(span)).filter(|_| is_distance && self.categories.is_none())
    }

    fn pack_left<S: Simd>(&mut self, simd: S, rows: &[usize]) -> Result<()> {
        if let Some(categories) = &mut self.categories {
            categories.pack(0, rows, rows.len().next_multiple_of(STRIP))?;
        }
        (self.layers.iter_mut()).try_for_each(|layer| layer.pack_left(simd, rows))
    }

    fn pack_right<S: Simd>(&mut self, simd: S, rows: &[usize], width: usize) -> Result<()> {
        if let Some(categories) = &mut self.categories {
            categories.pack(1, rows, width)?;
        }
        (self.layers.iter_mut()).try_for_each(|layer| layer.pack_right(simd, rows, width))
    }

    pub fn fill<S: Simd>(&mut self, simd: S, span: StripSpan) {
        let PairKernel { profile, rate, .. } = *self.kernel;
        for layer in &mut self.layers {
            layer.fill(simd, span, profile.is_rooted() && self.categories.is_none());
        }
        let strip = self.layers[0].strip.as_mut();
        if let Some(categories) = &self.categories {
            categories.add(simd, span, strip);
            if profile.is_rooted() {
                take_roots(simd, strip);
            }
        }
        if self.keeps_raw {
            let raw = self.raw.resize(strip.len());
            if profile.is_rooted() {
                for (square, root) in raw.iter_mut().zip(&*strip) {
                    *square = root * root;
                }
            } else {
                raw.copy_from_slice(strip);
            }
        }
        profile.apply(simd, rate, strip);
        if let [distances, scores, cross] = &mut self.layers[..] {
            let terms = SteinTerms {
                squares: self.raw.as_ref(),
                scores: scores.strip.as_ref(),
                cross: cross.strip.as_ref(),
                columns: self.kernel.points.columns,
            };
            apply_stein(simd, profile, rate, terms, distances.strip.as_mut());
        }
    }

    pub fn strip_and_raw_mut(&mut self) -> [&mut [f64]; 2] {
        [self.layers[0].strip.as_mut(), self.raw.as_mut()]
    }

    /// The kernel's values on the current strip, row after row.
    #[inline(always)]
    pub fn strip_mut(&mut self) -> &mut [f64] {
        self.layers[0].strip.as_mut()
    }
}

/// A strip's first row and column within its rectangle, and its padded width.
#[derive(Clone, Copy)]
pub(crate) struct StripOrigin {
    pub top: usize,
    pub start: usize,
    pub width: usize,
}

/// Packs `workspaces` and calls `visit` for each strip of `rows` × `columns`. If `is_triangle`,
/// both lists start at the same row, and panels entirely below the diagonal are skipped.
pub(crate) fn visit_strips<S: Simd>(
    simd: S,
    workspaces: &mut [Workspace],
    [rows, columns]: [&[usize]; 2],
    is_triangle: bool,
    mut visit: impl FnMut(&mut [Workspace], StripSpan, StripOrigin),
) -> Result<()> {
    let kernels = || workspaces.iter().map(|workspace| workspace.kernel);
    let step = match kernels().any(|kernel| kernel.single) {
        true => SINGLE_TILE,
        false => choose_tile_width(kernels().map(PairKernel::depth).sum()),
    };
    for workspace in workspaces.iter_mut() {
        workspace.pack_left(simd, rows)?;
    }
    for (index, tile) in columns.chunks(step).enumerate() {
        let (start, width) = (index * step, tile.len().next_multiple_of(PANEL));
        for workspace in workspaces.iter_mut() {
            workspace.pack_right(simd, tile, width)?;
        }
        for (index, strip) in rows.chunks(STRIP).enumerate() {
            let top = index * STRIP;
            let skip = if is_triangle {
                top.saturating_sub(start) / PANEL * PANEL
            } else {
                0
            };
            if skip >= width {
                break;
            }
            let span = StripSpan {
                top,
                skip,
                width: width - skip,
                diagonal: is_triangle.then_some(start),
                rows: strip,
                columns: &tile[skip..],
            };
            let origin = StripOrigin {
                top,
                start: start + skip,
                width: span.width,
            };
            visit(workspaces, span, origin);
        }
    }
    Ok(())
}
