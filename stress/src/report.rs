//! The HTML report: one page, with its style and its plots inside it.

use crate::summary::{Sample, Summary};
use crate::{Result, Settings};
use plotters::prelude::*;
use std::fmt::Write;

pub const BLUE: RGBColor = RGBColor(0x1f, 0x66, 0xb5);
pub const ORANGE: RGBColor = RGBColor(0xd9, 0x6c, 0x06);
pub const GRID: RGBColor = RGBColor(0xe4, 0xe4, 0xe4);

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:66rem;margin:2rem auto;padding:0 1rem;color:#222}\
    table{border-collapse:collapse}th,td{padding:.25rem .8rem;text-align:right;border-bottom:1px solid #ddd}\
    th:first-child,td:first-child{text-align:left}.plots{display:flex;flex-wrap:wrap;gap:1rem}\
    svg{max-width:100%;height:auto}pre{background:#fdf0ee;padding:1rem;overflow-x:auto}\
    .clean{color:#1a7f37}.failed{color:#b42318}";

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn page(title: &str, settings: &Settings, summaries: &[Summary]) -> Result<String> {
    let violations: Vec<&String> =
        summaries.iter().flat_map(|summary| &summary.violations).collect();
    let (class, verdict) = if violations.is_empty() {
        ("clean", "No violation")
    } else {
        ("failed", "Violations found")
    };
    let mut page = format!(
        "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
         <title>kc3-stress {title}</title><style>{STYLE}</style><h1>kc3-stress {title}</h1>\
         <p><strong class=\"{class}\">{verdict}.</strong> Seed {}, {} actors, {} seconds.</p>",
        settings.seed, settings.actors, settings.seconds
    );
    violations.iter().try_for_each(|violation| write!(page, "<pre>{}</pre>", escape(violation)))?;
    page += "<table><tr><th>workload<th>committed<th>a second<th>aborted<th>conflicts<th>p50 µs<th>p99 µs<th>p99.9 µs<th>max µs";
    for Summary { name, total, .. } in summaries {
        let rate = total.per_second(total.committed);
        write!(
            page,
            "<tr><td>{}<td>{}<td>{rate:.0}<td>{}<td>{}",
            escape(name),
            total.committed,
            total.aborted,
            total.conflicts
        )?;
        [50.0, 99.0, 99.9, 100.0]
            .iter()
            .try_for_each(|&percent| write!(page, "<td>{}", total.percentile(percent)))?;
    }
    page += "</table>";
    for Summary { name, samples, .. } in summaries {
        let rates = plot(
            "a second",
            samples,
            [("commits", |it| it.rate), ("conflicts", |it| it.conflict_rate)],
        )?;
        let latencies = plot(
            "latency, µs",
            samples,
            [("p50", |it| it.latency[0] as f64), ("p99", |it| it.latency[1] as f64)],
        )?;
        write!(page, "<h2>{}</h2><div class=\"plots\">{rates}{latencies}</div>", escape(name))?;
    }
    Ok(page + "</html>\n")
}

type Series = (&'static str, fn(&Sample) -> f64);

fn plot(unit: &str, samples: &[Sample], series: [Series; 2]) -> Result<String> {
    let end = samples.last().map_or(1.0, |sample| sample.at_seconds);
    let highest = samples
        .iter()
        .flat_map(|sample| series.map(|(_, value)| value(sample)))
        .fold(1.0, f64::max);
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (510, 260)).into_drawing_area();
    let mut chart = ChartBuilder::on(&area)
        .margin(10)
        .margin_top(26)
        .x_label_area_size(38)
        .y_label_area_size(72)
        .build_cartesian_2d(0.0..end, (1.0..highest * 2.0).log_scale())?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc("seconds")
        .y_desc(unit)
        .y_label_formatter(&|value| format!("{value:.0}"))
        .label_style(("sans-serif", 14));
    mesh.x_labels(6).y_labels(5).max_light_lines(0).bold_line_style(GRID).draw()?;
    for ((label, value), (colour, left)) in series.into_iter().zip([(BLUE, 90), (ORANGE, 200)]) {
        let points = samples.iter().map(|sample| (sample.at_seconds, value(sample).max(1.0)));
        chart.draw_series(LineSeries::new(points, colour.stroke_width(2)).point_size(1))?;
        area.draw(&PathElement::new([(left, 11), (left + 18, 11)], colour.stroke_width(2)))?;
        area.draw_text(label, &("sans-serif", 15).into(), (left + 24, 5))?;
    }
    area.present()?;
    drop((chart, area));
    Ok(svg)
}
