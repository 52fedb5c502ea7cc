// SPDX-License-Identifier: MIT OR Apache-2.0
//! Draws panels of grouped marks, each with a whisker from its lowest run to its highest.

use anyhow::Result;
use move_pages2_numa::Spread;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::number;

pub const FONT: &str = "sans-serif";
const PANEL_HEIGHT: u32 = 270;
const LEGEND_ROW: u32 = 22;
const TITLES_HEIGHT: u32 = 62;

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
];

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    /// Bars from zero.
    Linear,
    /// The same, with a line at 1.
    Ratio,
    /// Dots, as a bar's length would mean nothing.
    Log,
}

pub struct Figure {
    title: String,
    x_label: &'static str,
    columns: usize,
    categories: Vec<String>,
    pub series: Vec<String>,
    pub panels: Vec<Panel>,
}

pub struct Panel {
    title: &'static str,
    unit: &'static str,
    scale: Scale,
    marks: Vec<Mark>,
}

struct Mark {
    series: usize,
    category: usize,
    spread: Spread,
}

impl Panel {
    pub fn new(title: &'static str, unit: &'static str, scale: Scale) -> Self {
        Self {
            title,
            unit,
            scale,
            marks: Vec::new(),
        }
    }

    /// The ends of the axis; exponents if it is logarithmic.
    fn range(&self) -> (f64, f64) {
        let ends = self
            .marks
            .iter()
            .flat_map(|m| [m.spread.min, m.spread.median, m.spread.max]);
        let ends = ends.filter(|&value| value > 0.0);
        let low = ends.clone().reduce(f64::min).unwrap_or(1.0);
        let high = ends.reduce(f64::max).unwrap_or(1.0);
        match self.scale {
            Scale::Linear => (0.0, high * 1.15),
            Scale::Ratio => (0.0, high.max(1.0) * 1.15),
            Scale::Log => (low.log10().floor(), high.log10().floor() + 1.0),
        }
    }
}

impl Figure {
    pub fn new(title: String, x_label: &'static str, columns: usize) -> Self {
        Self {
            title,
            x_label,
            columns,
            categories: Vec::new(),
            series: Vec::new(),
            panels: Vec::new(),
        }
    }

    /// Adds one mark to each panel.
    pub fn add(
        &mut self,
        series: String,
        category: String,
        spreads: impl IntoIterator<Item = Option<Spread>>,
    ) {
        let series = index_of(&mut self.series, series);
        let category = index_of(&mut self.categories, category);
        for (panel, spread) in self.panels.iter_mut().zip(spreads) {
            panel.marks.extend(spread.map(|spread| Mark {
                series,
                category,
                spread,
            }));
        }
    }

    pub fn svg(&self) -> Result<String> {
        let note =
            "Marks and numbers are medians; whiskers reach from the lowest run to the highest";
        let grid = (self.panels.len().div_ceil(self.columns), self.columns);
        sheet(&self.title, note, &self.series, grid, |index, area| {
            let panel = self.panels.get(index);
            panel.map_or(Ok(()), |panel| self.draw_panel(panel, area))
        })
    }

    fn draw_panel(&self, panel: &Panel, area: &Area) -> Result<()> {
        if panel.marks.is_empty() {
            let (width, height) = area.dim_in_pixel();
            let (note, middle) = (
                format!("{}: missing", panel.title),
                (width as i32 / 2, height as i32 / 2),
            );
            return Ok(area.draw_text(&note, &text(18, HPos::Center), middle)?);
        }
        let (low, high) = panel.range();
        let (left, right) = (-0.5, self.categories.len() as f64 - 0.5);
        let mut chart = ChartBuilder::on(area)
            .caption(panel.title, (FONT, 18))
            .margin(10)
            .x_label_area_size(42)
            .y_label_area_size(62)
            .build_cartesian_2d(left..right, low..high)?;

        let whole = |value: f64| (value - value.round()).abs() < 1e-6;
        let category = |&x: &f64| {
            let name = self.categories.get(x.round() as usize).filter(|_| whole(x));
            name.cloned().unwrap_or_default()
        };
        let tick = |&y: &f64| match panel.scale {
            Scale::Ratio => tick_number(y) + "x",
            Scale::Linear => tick_number(y),
            Scale::Log if whole(y) => tick_number(10f64.powf(y)),
            Scale::Log => String::new(),
        };
        let (y_label, ticks) = match panel.scale {
            Scale::Ratio => ("Ratio to move_pages", 7),
            Scale::Linear => (panel.unit, 7),
            Scale::Log => (panel.unit, (high - low) as usize + 1),
        };
        let log = if panel.scale == Scale::Log {
            " (log scale)"
        } else {
            ""
        };
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.12))
            .x_labels(self.categories.len() + 1)
            .x_label_formatter(&category)
            .x_desc(self.x_label)
            .y_labels(ticks)
            .y_label_formatter(&tick)
            .y_desc(format!("{y_label}{log}"))
            .label_style((FONT, 14))
            .axis_desc_style((FONT, 15))
            .draw()?;

        let plot = chart.plotting_area();
        let line = |from, to| plot.draw(&PathElement::new([from, to], BLACK));
        let height = |value: f64| {
            if panel.scale == Scale::Log {
                value.log10().max(low)
            } else {
                value
            }
        };
        let group = if panel.scale == Scale::Log { 0.5 } else { 0.8 };
        let slot = group / self.series.len() as f64;
        let roomy = self.series.len() * self.categories.len() * self.columns <= 32;
        for mark in &panel.marks {
            let x = mark.category as f64 - group / 2.0 + slot * (mark.series as f64 + 0.5);
            let Spread {
                min, median, max, ..
            } = mark.spread;
            let (min, median, max) = (height(min), height(median), height(max));
            if panel.scale == Scale::Log {
                plot.draw(&Circle::new((x, median), 5, colour(mark.series)))?;
            } else {
                let corners = [(x - slot * 0.46, 0.0), (x + slot * 0.46, median)];
                plot.draw(&Rectangle::new(corners, colour(mark.series)))?;
            }
            line((x, min), (x, max))?;
            for end in [min, max] {
                line((x - slot / 8.0, end), (x + slot / 8.0, end))?;
            }
            if roomy && panel.scale != Scale::Log {
                let label = if panel.scale == Scale::Ratio {
                    format!("{median:.1}")
                } else {
                    number(median)
                };
                plot.draw(
                    &(EmptyElement::at((x, max))
                        + Text::new(label, (0, -9), text(14, HPos::Center))),
                )?;
            }
        }
        if panel.scale == Scale::Ratio {
            chart.draw_series(DashedLineSeries::new(
                [(left, 1.0), (right, 1.0)],
                5,
                4,
                BLACK.into(),
            ))?;
        }
        Ok(())
    }
}

/// A title, a note and a legend over a grid of panels, which `draw` fills row by row.
pub fn sheet(
    title: &str,
    note: &str,
    series: &[String],
    (rows, columns): (usize, usize),
    draw: impl Fn(usize, &Area) -> Result<()>,
) -> Result<String> {
    let width = if columns == 1 { 900 } else { 1240 };
    let longest = series.iter().map(String::len).max().unwrap_or(0) as u32;
    let entry_width = (48 + 8 * longest).min(width);
    let per_row = (width / entry_width).min(series.len() as u32).max(1);
    let head = TITLES_HEIGHT + LEGEND_ROW * (series.len() as u32).div_ceil(per_row);

    let mut svg = String::new();
    {
        let size = (width, head + PANEL_HEIGHT * rows as u32);
        let root = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        root.fill(&WHITE)?;
        let middle = width as i32 / 2;
        root.draw_text(title, &text(23, HPos::Center), (middle, 22))?;
        root.draw_text(note, &text(15, HPos::Center), (middle, 46))?;
        for (index, name) in (0..).zip(series) {
            let x =
                ((width - per_row * entry_width) / 2 + index % per_row * entry_width) as i32 + 12;
            let y = (TITLES_HEIGHT + LEGEND_ROW * (index / per_row)) as i32 + 10;
            root.draw(&Rectangle::new(
                [(x, y - 7), (x + 14, y + 7)],
                colour(index as usize),
            ))?;
            root.draw_text(name, &text(17, HPos::Left), (x + 20, y))?;
        }
        let areas = root.split_vertically(head).1.split_evenly((rows, columns));
        for (index, area) in areas.iter().enumerate() {
            draw(index, area)?;
        }
        root.present()?;
    }
    Ok(svg)
}

/// As [`number`], without trailing zeroes.
pub fn tick_number(value: f64) -> String {
    let text = number(value);
    let (digits, suffix) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    digits
        .parse()
        .map_or(text.clone(), |value: f64| format!("{value}{suffix}"))
}

fn index_of(names: &mut Vec<String>, name: String) -> usize {
    names
        .iter()
        .position(|known| *known == name)
        .unwrap_or_else(|| {
            names.push(name);
            names.len() - 1
        })
}

/// Later rounds through the palette are paler.
pub fn colour(series: usize) -> ShapeStyle {
    let round = series / COLOURS.len();
    COLOURS[series % COLOURS.len()]
        .mix(1.0 / (1 + round) as f64)
        .filled()
}

fn text(size: u32, anchor: HPos) -> TextStyle<'static> {
    TextStyle::from((FONT, size).into_font()).pos(Pos::new(anchor, VPos::Center))
}
