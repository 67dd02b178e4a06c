//! Charts as SVG that stands alone: no script, no style sheet, and each mark says what it is when
//! pointed at.

use super::{escape, scale::Scale};

// Lengths are in pixels, for text of 11 px. Two charts of this width fit side by side on the page.
const WIDTH: f64 = 560.0;
const PLOT_HEIGHT: f64 = 190.0;
/// Where the title and the legend start.
const MARGIN: f64 = 12.0;
/// The edges of the plot. The labels of the vertical axis lie to its left.
const LEFT: f64 = 62.0;
const RIGHT: f64 = WIDTH - 18.0;
const TITLE_HEIGHT: f64 = 36.0;
const LEGEND_BASELINE: f64 = 42.0;
const LINE_HEIGHT: f64 = 17.0;
/// A key's swatch and the gap after its name.
const KEY_PADDING: f64 = 26.0;
/// From one bar to the next, and what is added between groups.
const BAR_PITCH: f64 = 14.0;
const GROUP_GAP: f64 = 8.0;
/// Beyond the longest bar, for its number.
const BAR_NUMBER_WIDTH: f64 = 44.0;
/// A generous guess, since nothing here can measure text.
const CHARACTER_WIDTH: f64 = 6.6;
/// A longer label would take half of the chart.
const MAX_LABEL_CHARACTERS: usize = 40;
/// A line of more points is clearer without a dot on each.
const MAX_DOTS: usize = 12;
/// Okabe and Ito's colours, which stay apart for colour-blind readers, and two more for nine
/// regions.
const COLOURS: [&str; 9] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222", "#7a4fb5",
    "#8c6d31",
];
const SHADE: &str = r##"fill="#c0392b" fill-opacity="0.1""##;

/// Stronger than [`SHADE`], which would not show on so small a swatch.
const SHADE_SWATCH: &str = r##"fill="#c0392b" fill-opacity="0.25""##;

/// One value of a series.
#[derive(Clone, Copy)]
pub struct Point {
    /// On the horizontal axis.
    pub x: f64,
    /// Infinity is a failure, drawn as a cross at the top, and NaN is a gap.
    pub y: f64,
}

/// Points joined by a line.
#[derive(Clone, Default)]
pub struct Series {
    /// For the legend.
    pub name: String,
    /// In the order in which they are joined.
    pub points: Vec<Point>,
}

/// A stretch of the horizontal axis during which something happened.
#[derive(Clone)]
pub struct Shade {
    /// Its left edge, in the units of the axis.
    pub from: f64,
    /// Its right edge.
    pub to: f64,
    /// Shown when it is pointed at.
    pub label: String,
}

/// A line chart.
#[derive(Clone, Default)]
pub struct Lines {
    /// It also gives the unit of the vertical axis.
    pub title: String,
    /// The unit of the horizontal axis.
    pub x_label: String,
    /// The horizontal axis is logarithmic.
    pub log_x: bool,
    /// The vertical axis is logarithmic.
    pub log_y: bool,
    /// The first lies on top.
    pub series: Vec<Series>,
    /// The legend calls them attacks.
    pub shades: Vec<Shade>,
}

/// A chart of horizontal bars.
#[derive(Default)]
pub struct Bars {
    /// It also gives the unit.
    pub title: String,
    /// What each bar of a group shows. Empty if a group has one bar.
    pub names: Vec<String>,
    /// From top to bottom.
    pub groups: Vec<BarGroup>,
}

/// Bars that share a label.
pub struct BarGroup {
    /// To the left of the bars.
    pub label: String,
    /// One for each of the chart's `names`.
    pub values: Vec<f64>,
}

/// Three significant digits at least, and thousands set apart.
pub fn number(value: f64) -> String {
    let decimals = match value.abs() {
        ..1.0 => 3,
        ..10.0 => 2,
        ..100.0 => 1,
        _ => 0,
    };
    let mut text = format!("{value:.decimals$}");
    if decimals > 0 {
        return text.trim_end_matches('0').trim_end_matches('.').to_owned();
    }

    let mut position = text.len();
    while position > 3 {
        position -= 3;
        text.insert(position, ',');
    }
    text
}

fn colour(index: usize) -> &'static str {
    COLOURS[index % COLOURS.len()]
}

fn shorten(label: &str) -> String {
    match label.char_indices().nth(MAX_LABEL_CHARACTERS) {
        Some((cut, _)) => format!("{}…", &label[..cut]),
        None => label.to_owned(),
    }
}

fn label_width(label: &str) -> f64 {
    shorten(label).chars().count() as f64 * CHARACTER_WIDTH
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(
        r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#,
        escape(&shorten(content))
    )
}

/// The keys under the title. They wrap at the chart's edge.
struct Legend {
    svg: String,
    /// Where the next key goes.
    x: f64,
    y: f64,
}

impl Legend {
    /// With a key in the colour of each name's position.
    fn new<'a>(names: impl IntoIterator<Item = &'a String>) -> Self {
        let mut legend = Self {
            svg: String::new(),
            x: MARGIN,
            y: LEGEND_BASELINE,
        };
        for (index, name) in names.into_iter().enumerate() {
            legend.add(name, &format!(r#"fill="{}""#, colour(index)));
        }
        legend
    }

    /// `paint` has the attributes of the key's swatch.
    fn add(&mut self, name: &str, paint: &str) {
        let width = KEY_PADDING + label_width(name);
        if self.x + width > WIDTH {
            self.x = MARGIN;
            self.y += LINE_HEIGHT;
        }

        let Self { x, y, .. } = *self;
        self.svg += &format!(
            r#"<rect x="{x:.1}" y="{:.1}" width="10" height="10" rx="2" {paint}/>"#,
            y - 9.0
        );
        self.svg += &text(x + 14.0, y, "start", name);
        self.x += width;
    }

    /// Where the rest of the chart may start.
    fn bottom(&self) -> f64 {
        if self.svg.is_empty() {
            TITLE_HEIGHT
        } else {
            self.y + LINE_HEIGHT
        }
    }
}

fn frame(title: &str, height: f64, body: &str) -> String {
    let title = escape(title);
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height:.0}" width="{WIDTH}" role="img" aria-label="{title}" font-family="system-ui, sans-serif" font-size="11" fill="#444">
<rect width="100%" height="100%" fill="#fff"/><text x="12" y="22" font-size="13" font-weight="600" fill="#111">{title}</text>
{body}</svg>
"##
    )
}

/// The area in which a line chart's values are drawn.
struct Plot {
    top: f64,
    horizontal: Scale,
    vertical: Scale,
}

impl Plot {
    fn bottom(&self) -> f64 {
        self.top + PLOT_HEIGHT
    }

    fn x(&self, value: f64) -> f64 {
        LEFT + self.horizontal.place(value) * (RIGHT - LEFT)
    }

    fn y(&self, value: f64) -> f64 {
        self.bottom() - self.vertical.place(value) * PLOT_HEIGHT
    }

    fn shade(&self, shade: &Shade) -> String {
        let top = self.top;
        let left = self.x(shade.from);
        let width = (self.x(shade.to) - left).max(1.0);
        let label = escape(&shade.label);
        format!(
            r#"<rect class="attack" x="{left:.1}" y="{top}" width="{width:.1}" height="{PLOT_HEIGHT}" {SHADE}><title>{label}</title></rect>"#
        )
    }

    fn axes(&self, x_label: &str) -> String {
        let mut svg = String::new();
        for &tick in &self.vertical.ticks {
            let y = self.y(tick);
            svg += &format!(
                r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#000" stroke-opacity="0.1"/>"##
            );
            svg += &text(LEFT - 6.0, y + 4.0, "end", &number(tick));
        }

        let bottom = self.bottom();
        for &tick in &self.horizontal.ticks {
            let label = number(tick);
            let overhangs = self.x(tick) + label_width(&label) / 2.0 > WIDTH;
            let anchor = if overhangs { "end" } else { "middle" };
            svg += &text(self.x(tick), bottom + 16.0, anchor, &label);
        }
        svg + &text(LEFT.midpoint(RIGHT), bottom + 32.0, "middle", x_label)
    }

    fn line(&self, series: &Series, colour: &str) -> String {
        let mut path = String::new();
        let mut marks = String::new();
        let mut pen_is_down = false;
        for (index, point) in series.points.iter().enumerate() {
            let x = self.x(point.x);
            let y = self.y(point.y);
            if point.y.is_infinite() {
                marks += &format!(r#"<path d="M{:.1} {:.1}l6 6m0-6l-6 6"/>"#, x - 3.0, y - 3.0);
            }
            if !point.y.is_finite() {
                pen_is_down = false;
                continue;
            }

            // A point between two gaps would not show without a dot.
            let next = series.points.get(index + 1);
            let is_alone = !pen_is_down && next.is_none_or(|next| !next.y.is_finite());
            if is_alone || series.points.len() <= MAX_DOTS {
                let label = format!("{}, {}", number(point.x), number(point.y));
                marks += &format!(
                    r#"<circle cx="{x:.1}" cy="{y:.1}" r="1.8"><title>{label}</title></circle>"#
                );
            }

            let command = if pen_is_down { 'L' } else { 'M' };
            path += &format!("{command}{x:.1} {y:.1}");
            pen_is_down = true;
        }

        let name = escape(&series.name);
        format!(
            r#"<g class="series" stroke="{colour}" fill="{colour}" stroke-width="1.7" stroke-linejoin="round"><title>{name}</title><path d="{path}" fill="none"/>{marks}</g>"#
        ) + "\n"
    }
}

impl Lines {
    /// A whole SVG document, which can also stand inside HTML.
    pub fn svg(&self) -> String {
        let points = || self.series.iter().flat_map(|series| &series.points);

        let mut legend = Legend::new(self.series.iter().map(|series| &series.name));
        if !self.shades.is_empty() {
            legend.add("attack", SHADE_SWATCH);
        }
        if points().any(|point| point.y.is_infinite()) {
            legend.add("× failed", r#"fill="none""#);
        }

        let shade_ends = self.shades.iter().map(|shade| shade.to);
        let plot = Plot {
            top: legend.bottom(),
            horizontal: Scale::new(points().map(|it| it.x).chain(shade_ends), self.log_x),
            vertical: Scale::new(points().map(|it| it.y), self.log_y),
        };

        let mut svg = legend.svg;
        svg.extend(self.shades.iter().map(|shade| plot.shade(shade)));
        svg += &plot.axes(&self.x_label);
        // The first series is drawn last, and so lies on top.
        for (index, series) in self.series.iter().enumerate().rev() {
            svg += &plot.line(series, colour(index));
        }
        frame(&self.title, plot.bottom() + 42.0, &svg)
    }
}

impl Bars {
    /// A whole SVG document, which can also stand inside HTML.
    pub fn svg(&self) -> String {
        let legend = Legend::new(self.names.iter().filter(|_| self.names.len() > 1));
        let label_widths = self.groups.iter().map(|group| label_width(&group.label));
        let left = MARGIN + GROUP_GAP + label_widths.fold(0.0, f64::max);
        let values = self.groups.iter().flat_map(|group| &group.values);
        let max_value = values.copied().fold(f64::MIN_POSITIVE, f64::max);

        let mut y = legend.bottom();
        let mut svg = legend.svg;
        for group in &self.groups {
            let middle = y + BAR_PITCH * group.values.len() as f64 / 2.0;
            svg += &text(left - GROUP_GAP, middle + 3.0, "end", &group.label);

            for (index, &value) in group.values.iter().enumerate() {
                let width = value / max_value * (RIGHT - left - BAR_NUMBER_WIDTH);
                let fill = colour(index);
                svg += &format!(
                    r#"<rect class="bar" x="{left:.1}" y="{y}" width="{width:.1}" height="12" fill="{fill}"/>"#
                );
                svg += &text(left + width + 5.0, y + 10.0, "start", &number(value));
                y += BAR_PITCH;
            }
            y += GROUP_GAP;
        }
        frame(&self.title, y + 4.0, &svg)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short() {
        let written = [0.0, 0.25, 1.0, 12.34, 100.0, 999.9, 1_234_567.0].map(number);
        assert_eq!(
            written,
            ["0", "0.25", "1", "12.3", "100", "1,000", "1,234,567"]
        );
    }

    #[test]
    fn gaps_failures_and_nothing_at_all_are_drawn_without_a_bad_coordinate() {
        for points in [
            vec![],
            vec![(0.0, 0.0)],
            vec![(1.0, f64::NAN), (2.0, f64::INFINITY), (3.0, 1e30)],
        ] {
            for log_y in [false, true] {
                let series = vec![Series {
                    name: "a".into(),
                    points: points.iter().map(|&(x, y)| Point { x, y }).collect(),
                }];
                let svg = Lines {
                    log_y,
                    series,
                    ..Lines::default()
                }
                .svg();
                assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
            }
        }
    }
}
