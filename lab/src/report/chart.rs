//! Charts as SVG that stands alone: no script, no style sheet, and each mark says what it is when pointed at.

use super::escape;

const WIDTH: f64 = 560.0;
const PLOT_HEIGHT: f64 = 190.0;
const RIGHT: f64 = WIDTH - 18.0;
const LINE: f64 = 17.0;
/// A generous guess, since nothing here can measure text.
const CHARACTER: f64 = 6.6;
const LONGEST_LABEL: usize = 40;
/// Okabe and Ito's colours, which stay apart for colour-blind readers, and two more for nine regions.
const COLOURS: [&str; 9] = [
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#222222", "#7a4fb5",
    "#8c6d31",
];
const SHADE: &str = r##"fill="#c0392b" fill-opacity="0.1""##;

/// Points joined by a line. An infinite `y` is a failure, drawn as a cross at the top, and NaN is a gap.
#[derive(Clone, Default)]
pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

/// A stretch of the horizontal axis during which something happened.
#[derive(Clone)]
pub struct Shade {
    pub from: f64,
    pub to: f64,
    pub label: String,
}

#[derive(Clone, Default)]
pub struct Lines {
    pub title: String,
    pub x_label: String,
    pub log_x: bool,
    pub log_y: bool,
    pub series: Vec<Series>,
    pub shades: Vec<Shade>,
}

/// A group of bars for each row, with one bar for each of `names`.
#[derive(Default)]
pub struct Bars {
    pub title: String,
    pub names: Vec<String>,
    pub rows: Vec<(String, Vec<f64>)>,
}

/// Three significant digits at least, and thousands set apart.
pub fn number(value: f64) -> String {
    let decimals = [1.0, 10.0, 100.0]
        .iter()
        .filter(|limit| value.abs() < **limit)
        .count();
    let mut text = format!("{value:.decimals$}");
    if decimals > 0 {
        return text.trim_end_matches('0').trim_end_matches('.').to_owned();
    }
    (1..text.len())
        .rev()
        .skip(2)
        .step_by(3)
        .for_each(|position| text.insert(position, ','));
    text
}

/// An axis whose ends and ticks are round numbers.
struct Scale {
    log: bool,
    ticks: Vec<f64>,
}

impl Scale {
    fn new(values: impl Iterator<Item = f64>, log: bool) -> Self {
        let usable = values.filter(|value| value.is_finite() && *value > 0.0);
        let (low, high) = usable.fold((f64::MAX, 0.0f64), |(low, high), value| {
            (low.min(value), high.max(value))
        });
        let (low, high) = if high > 0.0 { (low, high) } else { (1.0, 1.0) };
        let round = |steps: &'static [f64]| {
            (-6..20).flat_map(move |power| steps.iter().map(move |it| it * 10f64.powi(power)))
        };
        let ticks = if log {
            let all: Vec<_> = round(if high / low > 300.0 {
                &[1.0]
            } else {
                &[1.0, 2.0, 5.0]
            })
            .collect();
            let first = all
                .iter()
                .rposition(|tick| *tick <= low)
                .unwrap_or(0)
                .min(all.len() - 2);
            let last = all
                .iter()
                .position(|tick| *tick >= high)
                .unwrap_or(all.len() - 1);
            all[first..=last.max(first + 1)].to_vec()
        } else {
            let step = round(&[1.0, 2.0, 5.0])
                .find(|step| step * 7.0 >= high)
                .unwrap_or(high);
            (0..=(high / step).ceil() as u32)
                .map(|index| f64::from(index) * step)
                .collect()
        };
        Self { log, ticks }
    }

    /// From 0 to 1.
    fn place(&self, value: f64) -> f64 {
        let bend = |value: f64| if self.log { value.ln() } else { value };
        let (low, high) = (bend(self.ticks[0]), bend(self.ticks[self.ticks.len() - 1]));
        ((bend(value) - low) / (high - low)).clamp(0.0, 1.0)
    }
}

fn colour(index: usize) -> &'static str {
    COLOURS[index % COLOURS.len()]
}

fn shorten(label: &str) -> String {
    match label.char_indices().nth(LONGEST_LABEL) {
        Some((cut, _)) => format!("{}…", &label[..cut]),
        None => label.to_owned(),
    }
}

fn label_width(label: &str) -> f64 {
    shorten(label).chars().count() as f64 * CHARACTER
}

fn text(x: f64, y: f64, anchor: &str, content: &str) -> String {
    format!(
        r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#,
        escape(&shorten(content))
    )
}

/// The keys under the title, each with the attributes of its swatch, and the height at which they end.
fn legend<'a>(keys: impl Iterator<Item = (&'a str, String)>) -> (String, f64) {
    let (mut svg, mut x, mut y) = (String::new(), 12.0, 42.0);
    for (name, paint) in keys {
        let width = 26.0 + label_width(name);
        if x + width > WIDTH {
            (x, y) = (12.0, y + LINE);
        }
        svg += &format!(
            r#"<rect x="{x:.1}" y="{:.1}" width="10" height="10" rx="2" {paint}/>"#,
            y - 9.0
        );
        svg += &text(x + 14.0, y, "start", name);
        x += width;
    }
    let bottom = if svg.is_empty() { 36.0 } else { y + LINE };
    (svg, bottom)
}

fn swatch((index, name): (usize, &String)) -> (&str, String) {
    (name, format!(r#"fill="{}""#, colour(index)))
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

impl Lines {
    pub fn svg(&self) -> String {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let across = Scale::new(
            points()
                .map(|point| point.0)
                .chain(self.shades.iter().map(|it| it.to)),
            self.log_x,
        );
        let up = Scale::new(points().map(|point| point.1), self.log_y);
        let keys = self
            .series
            .iter()
            .map(|series| &series.name)
            .enumerate()
            .map(swatch);
        let keys = keys.chain(
            self.shades
                .first()
                .map(|_| ("attack", SHADE.replace("0.1", "0.25"))),
        );
        let failures = points().any(|point| point.1.is_infinite());
        let (mut svg, top) =
            legend(keys.chain(failures.then(|| ("× failed", r#"fill="none""#.to_owned()))));
        let (left, bottom) = (62.0, top + PLOT_HEIGHT);
        let x = |value| left + across.place(value) * (RIGHT - left);
        let y = |value| bottom - up.place(value) * PLOT_HEIGHT;

        for Shade { from, to, label } in &self.shades {
            let (start, width, label) = (x(*from), (x(*to) - x(*from)).max(1.0), escape(label));
            svg += &format!(
                r#"<rect class="attack" x="{start:.1}" y="{top}" width="{width:.1}" height="{PLOT_HEIGHT}" {SHADE}><title>{label}</title></rect>"#
            );
        }
        for tick in &up.ticks {
            svg += &format!(
                r##"<path d="M{left} {:.1}H{RIGHT}" stroke="#000" stroke-opacity="0.1"/>"##,
                y(*tick)
            );
            svg += &text(left - 6.0, y(*tick) + 4.0, "end", &number(*tick));
        }
        svg.extend(across.ticks.iter().map(|tick| {
            let anchor = if x(*tick) + label_width(&number(*tick)) / 2.0 > WIDTH {
                "end"
            } else {
                "middle"
            };
            text(x(*tick), bottom + 16.0, anchor, &number(*tick))
        }));
        svg += &text(left.midpoint(RIGHT), bottom + 32.0, "middle", &self.x_label);
        // The first series is drawn last, and so lies on top.
        for (index, series) in self.series.iter().enumerate().rev() {
            svg += &series.svg(colour(index), |(a, b)| (x(a), y(b)));
        }
        frame(&self.title, bottom + 42.0, &svg)
    }
}

impl Series {
    fn svg(&self, colour: &str, place: impl Fn((f64, f64)) -> (f64, f64)) -> String {
        let (mut path, mut marks, mut pen) = (String::new(), String::new(), 'M');
        for (index, point) in self.points.iter().enumerate() {
            let (x, y) = place(*point);
            if !point.1.is_finite() {
                pen = 'M';
                marks.extend(point.1.is_infinite().then(|| {
                    format!(r#"<path d="M{:.1} {:.1}l6 6m0-6l-6 6"/>"#, x - 3.0, y - 3.0)
                }));
                continue;
            }
            let alone = pen == 'M'
                && self
                    .points
                    .get(index + 1)
                    .is_none_or(|next| !next.1.is_finite());
            path += &format!("{}{x:.1} {y:.1}", std::mem::replace(&mut pen, 'L'));
            if alone || self.points.len() <= 12 {
                let label = format!("{}, {}", number(point.0), number(point.1));
                marks += &format!(
                    r#"<circle cx="{x:.1}" cy="{y:.1}" r="1.8"><title>{label}</title></circle>"#
                );
            }
        }
        format!(
            r#"<g class="series" stroke="{colour}" fill="{colour}" stroke-width="1.7" stroke-linejoin="round"><title>{}</title><path d="{path}" fill="none"/>{marks}</g>"#,
            escape(&self.name)
        ) + "\n"
    }
}

impl Bars {
    pub fn svg(&self) -> String {
        let (mut svg, mut y) = legend(
            self.names
                .iter()
                .filter(|_| self.names.len() > 1)
                .enumerate()
                .map(swatch),
        );
        let left = 20.0
            + self
                .rows
                .iter()
                .map(|(label, _)| label_width(label))
                .fold(0.0, f64::max);
        let longest = self
            .rows
            .iter()
            .flat_map(|(_, values)| values)
            .fold(f64::MIN_POSITIVE, |a, b| a.max(*b));
        for (label, values) in &self.rows {
            svg += &text(
                left - 8.0,
                y + 7.0 * values.len() as f64 + 3.0,
                "end",
                label,
            );
            for (index, value) in values.iter().enumerate() {
                let (width, fill) = (value / longest * (RIGHT - left - 44.0), colour(index));
                svg += &format!(
                    r#"<rect class="bar" x="{left:.1}" y="{y}" width="{width:.1}" height="12" fill="{fill}"/>"#
                );
                svg += &text(left + width + 5.0, y + 10.0, "start", &number(*value));
                y += 14.0;
            }
            y += 8.0;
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
    fn an_axis_covers_its_values_with_round_ticks() {
        assert_eq!(
            Scale::new([130.0, 4100.0].into_iter(), true).ticks,
            [100.0, 200.0, 500.0, 1000.0, 2000.0, 5000.0]
        );
        assert_eq!(
            Scale::new([3.0, 57.0].into_iter(), false).ticks,
            [0.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0]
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
                    points: points.clone(),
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
