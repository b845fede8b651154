//! The ratios as bars on a logarithmic scale.

use super::Ratio;
use crate::Result;
use crate::report::{BLUE, GRID, ORANGE};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const ROW: i32 = 18;
const WIDTH: i32 = 760;
/// Where a ratio of 1 lies, and how far each factor of ten reaches.
const EVEN: i32 = 430;
const DECADE: f64 = 160.0;

pub fn svg(ratios: &[Ratio]) -> Result<String> {
    let (top, mut svg) = (2 * ROW + 12, String::new());
    let bottom = top + ROW * ratios.len() as i32;
    let area =
        SVGBackend::with_string(&mut svg, (WIDTH as u32, (bottom + 8) as u32)).into_drawing_area();
    let text = |side: HPos| TextStyle::from(("sans-serif", 15)).pos(Pos::new(side, VPos::Center));
    let x_of = |ratio: f64| EVEN + (ratio.clamp(0.04, 60.0).log10() * DECADE) as i32;
    area.fill(&WHITE)?;
    area.draw_text(
        "KC3's speed over the peer's: to the right of 1x, KC3 is faster",
        &text(HPos::Center),
        (EVEN, ROW / 2 + 4),
    )?;
    for tick in [0.1, 0.3, 1.0, 3.0, 10.0, 30.0] {
        area.draw(&PathElement::new(
            [(x_of(tick), top), (x_of(tick), bottom)],
            if tick == 1.0 { BLACK } else { GRID },
        ))?;
        area.draw_text(&format!("{tick}x"), &text(HPos::Center), (x_of(tick), top - ROW / 2))?;
    }
    for (row, Ratio { benchmark, peer, ratio }) in (0..).zip(ratios) {
        let (middle, end, wins) = (top + ROW * row + ROW / 2, x_of(*ratio), *ratio >= 1.0);
        area.draw_text(&format!("{benchmark}, {peer}"), &text(HPos::Left), (8, middle))?;
        area.draw(&Rectangle::new(
            [(EVEN, middle - 6), (end, middle + 6)],
            if wins { BLUE } else { ORANGE }.filled(),
        ))?;
        let (side, gap) = if wins { (HPos::Left, 5) } else { (HPos::Right, -5) };
        area.draw_text(&format!("{ratio:.2}"), &text(side), (end + gap, middle))?;
    }
    area.present()?;
    drop(area);
    Ok(svg)
}
