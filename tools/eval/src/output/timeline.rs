// SPDX-License-Identifier: MIT OR Apache-2.0
//! Draws the epochs of the full tier: a column for each neighbour, and a line for each placer.

use anyhow::Result;
use move_pages2_numa::Spread;
use plotters::prelude::*;

use super::plot::{colour, sheet, tick_number, Area, FONT};
use crate::results::{Epoch, FullCase, Placed, Placer};

const NOTE: &str = "Lines are medians, and bands reach from the lowest run to the highest; \
                    the hot set shifts at the dashed lines";

struct Row {
    title: &'static str,
    unit: &'static str,
    /// The least height of the axis.
    top: f64,
    /// The figure after these epochs.
    of: fn(&[Epoch], &Epoch) -> f64,
}

const ROWS: [Row; 3] = [
    Row {
        title: "Accesses that hit the fast tier",
        unit: "Percent",
        top: 100.0,
        of: |_, last| 100.0 * last.hits as f64 / last.queries.max(1) as f64,
    },
    Row {
        title: "The tree's pages on the fast tier",
        unit: "Pages",
        top: 10.0,
        of: |_, last| last.fast_pages as f64,
    },
    Row {
        title: "Pages evicted so far",
        unit: "Pages",
        top: 10.0,
        of: |all, _| all.iter().map(|epoch| epoch.evicted as f64).sum(),
    },
];

pub fn timeline(title: &str, cases: &[FullCase]) -> Result<String> {
    let names = Placer::ALL.map(|placer| placer.to_string());
    let grid = (ROWS.len(), cases.len());
    sheet(title, NOTE, &names, grid, |index, area| {
        let row = &ROWS[index / cases.len()];
        // The panels of a row share their axis.
        let all = cases.iter().flat_map(|case| &case.series);
        let highest = (all.flat_map(|series| curve(row, series)))
            .fold(0.0, |high, (_, spread)| spread.max.max(high));
        let top = row.top.max(highest * 1.1);
        draw(row, &cases[index % cases.len()], top, area)
    })
}

/// The figure over the runs at the end of each epoch, by the queries so far.
fn curve(row: &Row, series: &Placed) -> Vec<(f64, Spread)> {
    let mut queries = 0.0;
    let point = |(index, epoch): (usize, &Epoch)| {
        queries += epoch.queries as f64;
        let runs = series.runs.iter().map(|run| &run.epochs);
        let figures = runs.map(|epochs| (row.of)(&epochs[..=index], &epochs[index]));
        Some((queries, Spread::of(&Vec::from_iter(figures))?))
    };
    let epochs = series.runs[0].epochs.iter();
    epochs.enumerate().filter_map(point).collect()
}

fn draw(row: &Row, case: &FullCase, top: f64, area: &Area) -> Result<()> {
    let ends = curve(row, &case.series[0]);
    let right = ends.last().map_or(0.0, |end| end.0).max(1.0);
    let mut chart = ChartBuilder::on(area)
        .caption(
            format!("{}, beside {}", row.title, case.neighbour),
            (FONT, 18),
        )
        .margin(10)
        .x_label_area_size(42)
        .y_label_area_size(62)
        // Room below zero keeps a line there off the axis.
        .build_cartesian_2d(0.0..right, -0.04 * top..top)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.12))
        .x_labels(7)
        .x_label_formatter(&|&x| tick_number(x))
        .x_desc("Queries so far")
        .y_labels(7)
        .y_label_formatter(&|&y| tick_number(y))
        .y_desc(row.unit)
        .label_style((FONT, 14))
        .axis_desc_style((FONT, 15))
        .draw()?;

    let epochs = case.series[0].runs[0].epochs.windows(2);
    for (_, &(x, _)) in epochs.zip(&ends).filter(|(e, _)| e[0].phase != e[1].phase) {
        let style = BLACK.mix(0.5).into();
        chart.draw_series(DashedLineSeries::new([(x, 0.0), (x, top)], 5, 4, style))?;
    }
    for (index, series) in case.series.iter().enumerate() {
        let (points, ink) = (curve(row, series), colour(index).color);
        let lows = points.iter().map(|(x, spread)| (*x, spread.min));
        let highs = points.iter().rev().map(|(x, spread)| (*x, spread.max));
        let band = Polygon::new(Vec::from_iter(lows.chain(highs)), ink.mix(0.25));
        chart.plotting_area().draw(&band)?;
        // Each line is thinner than the last, so that none hides another.
        let style = ink.stroke_width(3 * (case.series.len() - index) as u32 - 1);
        let medians = points.iter().map(|(x, spread)| (*x, spread.median));
        chart.draw_series(LineSeries::new(medians, style))?;
    }
    Ok(())
}
