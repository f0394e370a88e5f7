//! Markdown tables and the numbers in them.

use std::fmt::{self, Display};

pub struct Table {
    header: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<'a>(header: impl IntoIterator<Item = &'a str>) -> Self {
        Self { header: header.into_iter().map(String::from).collect(), rows: Vec::new() }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        let mut row: Vec<_> =
            cells.into_iter().map(|cell| cell.replace(['|', '\n'], " ")).collect();
        row.resize(self.header.len(), String::new());
        self.rows.push(row);
    }

    pub fn row_or_failure(
        &mut self,
        name: impl Display,
        cells: Result<impl IntoIterator<Item = String>, impl Display>,
    ) {
        match cells {
            Ok(cells) => self.row([name.to_string()].into_iter().chain(cells)),
            Err(error) => self.row([name.to_string(), format!("failed: {error}")]),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines = || [&self.header].into_iter().chain(&self.rows);
        // A long error is left to overflow rather than widen every row.
        let width = |i: usize| lines().map(|l| l[i].chars().count()).filter(|&w| w < 60).max();
        let widths: Vec<_> = (0..self.header.len()).map(|i| width(i).unwrap_or(3)).collect();
        let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
        for line in [&self.header, &rule].into_iter().chain(&self.rows) {
            for (cell, &width) in line.iter().zip(&widths) {
                write!(f, "| {cell:width$} ")?;
            }
            writeln!(f, "|")?;
        }
        Ok(())
    }
}

/// A median and the range around it.
#[derive(Clone, Copy)]
pub struct Figure {
    pub median: f64,
    least: f64,
    most: f64,
    /// How wide the middle half of the values is.
    middle: f64,
}

impl Figure {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let (&least, &most, count) = (values.first()?, values.last()?, values.len());
        let median = values[(count - 1) / 2].midpoint(values[count / 2]);
        let middle = values[count - 1 - count / 4] - values[count / 4];
        Some(Self { median, least, most, middle })
    }

    pub fn with_range(self) -> String {
        format!("{} ({} to {})", number(self.median), number(self.least), number(self.most))
    }
}

impl Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.least == self.most {
            return f.write_str(&number(self.median));
        }
        let spread = self.middle / 2.0 / self.median.max(f64::MIN_POSITIVE);
        write!(f, "{} ±{:.0}%", number(self.median), spread * 100.0)
    }
}

/// At least three significant digits.
pub fn number(value: f64) -> String {
    match value {
        1e7.. => format!("{:.1}M", value / 1e6),
        1e6.. => format!("{:.2}M", value / 1e6),
        1e5.. => format!("{:.0}k", value / 1e3),
        1e4.. => format!("{:.1}k", value / 1e3),
        100.0.. => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

pub fn verdict(met: bool) -> String {
    if met { "met" } else { "**missed**" }.into()
}
