//! The kinds of plot, as SVG.

use anyhow::Result;
use plotters::prelude::*;

use crate::Samples;

const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(120, 120, 120)];
const FONT: (&str, u32) = ("sans-serif", 17);

/// A label, an index into the colours, and the values.
pub type Bar = (String, usize, Samples);

/// A label, and points that a line joins.
pub type Series = (String, Vec<(f64, f64)>);

/// A bar for each median, with a line for its spread.
pub fn bars(unit: &str, bars: &[Bar]) -> Result<String> {
    let mut svg = String::new();
    let count = bars.len();
    let area = SVGBackend::with_string(&mut svg, (760, 70 + 28 * count as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let longest = bars.iter().map(|bar| bar.2.range().1).fold(0.0, f64::max);
    let mut chart = ChartBuilder::on(&area)
        .margin(10)
        .margin_left(300)
        .x_label_area_size(45)
        .build_cartesian_2d(0.0..longest * 1.15, 0.0..count as f64)?;
    chart.configure_mesh().disable_y_mesh().max_light_lines(0).x_desc(unit).label_style(FONT).draw()?;
    for (index, (label, colour, samples)) in bars.iter().enumerate() {
        let y = (count - index) as f64 - 0.5;
        let (least, most) = samples.range();
        let median = samples.median();
        let plot = chart.plotting_area();
        plot.draw(&Rectangle::new([(0.0, y - 0.35), (median, y + 0.35)], COLOURS[*colour].filled()))?;
        plot.draw(&PathElement::new([(least, y), (most, y)], BLACK))?;
        plot.draw(&(EmptyElement::at((most, y)) + Text::new(format!("{median:.1}"), (6, -6), FONT)))?;
        area.draw(&Text::new(label.as_str(), (10, chart.backend_coord(&(0.0, y)).1 - 6), FONT))?;
    }
    drop((chart, area));
    Ok(svg)
}

/// Lines and points on two logarithmic axes.
pub fn log_log(units: [&str; 2], series: &[Series]) -> Result<String> {
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (760, 420)).into_drawing_area();
    area.fill(&WHITE)?;
    let span = |axis: fn(&(f64, f64)) -> f64| {
        let (least, most) = Samples(series.iter().flat_map(|series| &series.1).map(axis).collect()).range();
        (least / 1.5..most * 1.5).log_scale()
    };
    let mut chart = ChartBuilder::on(&area)
        .margin(15)
        .x_label_area_size(45)
        .y_label_area_size(70)
        .build_cartesian_2d(span(|p| p.0), span(|p| p.1))?;
    chart.configure_mesh().x_desc(units[0]).y_desc(units[1]).label_style(FONT).draw()?;
    for ((label, points), colour) in series.iter().zip(COLOURS.into_iter().cycle()) {
        let line = LineSeries::new(points.iter().copied(), colour.filled().stroke_width(2))
            .point_size(if points.len() == 1 { 6 } else { 0 });
        chart
            .draw_series(line)?
            .label(label)
            .legend(move |(x, y)| Circle::new((x + 8, y), 5, colour.filled()));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .background_style(WHITE)
        .label_font(FONT)
        .draw()?;
    drop((chart, area));
    Ok(svg)
}
