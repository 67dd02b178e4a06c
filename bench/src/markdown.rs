//! Tables, and the generated parts of a page. Each part stands between `<!-- begin NAME -->` and
//! `<!-- end -->`.

use anyhow::{Context, Result};

const BEGIN: &str = "<!-- begin ";
const BEGIN_CLOSE: &str = " -->";
const END: &str = "<!-- end -->";

/// The page with each part replaced by what `generate` gives for its name.
pub(crate) fn replace_parts(
    page: &str,
    generate: impl Fn(&str) -> Result<String>,
) -> Result<String> {
    let mut done = String::new();
    let mut rest = page;
    while let Some((before, marker)) = rest.split_once(BEGIN) {
        let (name, body) = marker
            .split_once(BEGIN_CLOSE)
            .context("a begin marker is not closed")?;
        let (_old, after) = body
            .split_once(END)
            .with_context(|| format!("the part {name} has no end marker"))?;

        let new = generate(name)?;
        done += &format!("{before}{BEGIN}{name}{BEGIN_CLOSE}\n{new}{END}");
        rest = after;
    }
    Ok(done + rest)
}

/// What stands between the markers of this name.
pub(crate) fn part<'a>(page: &'a str, name: &str) -> Option<&'a str> {
    let (_, body) = page.split_once(&format!("{BEGIN}{name}{BEGIN_CLOSE}"))?;
    let (part, _) = body.split_once(END)?;
    Some(part)
}

/// A first cell that repeats the one above is left empty.
pub(crate) fn table(header: &[&str], rows: &[Vec<String>]) -> String {
    let mut text = format!("| {} |\n", header.join(" | "));
    text += &format!("|{}\n", "---|".repeat(header.len()));

    let mut above = None;
    for row in rows {
        let rest = row[1..].join(" | ");
        if above == Some(&row[0]) {
            text += &format!("|| {rest} |\n");
        } else {
            text += &format!("| {} | {rest} |\n", row[0]);
        }
        above = Some(&row[0]);
    }
    text
}

/// Reads back what [`table`] wrote: the header, then the rows, with their first cells filled in.
pub(crate) fn rows(text: &str) -> Vec<Vec<&str>> {
    let mut rows: Vec<Vec<&str>> = Vec::new();
    for line in text.lines().filter(|line| !line.starts_with("|---")) {
        let Some(cells) = line.strip_prefix('|').and_then(|it| it.strip_suffix('|')) else {
            continue;
        };
        let mut row: Vec<_> = cells.split('|').map(str::trim).collect();
        if let Some(above) = rows.last()
            && row[0].is_empty()
        {
            row[0] = above[0];
        }
        rows.push(row);
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_in_a_part_reads_back_as_it_was_written() {
        let cells = [["Put", "ours"], ["Put", "theirs"], ["Get", "ours"]];
        let written = cells.map(|row| row.map(str::to_owned).to_vec());
        let generate = |_: &str| Ok(table(&["Request", "System"], &written));

        let page = replace_parts("a\n<!-- begin t -->\nold\n<!-- end -->\nb", generate).unwrap();

        assert!(page.starts_with("a\n") && page.ends_with("\nb") && !page.contains("old"));
        assert_eq!(rows(part(&page, "t").unwrap())[1..], cells);
    }
}
