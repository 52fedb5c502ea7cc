//! Tables and figures for the terminal.

use crate::{trial::Pairs, tuning::Tuning};
use move_pages2_numa::Spread;
use std::fmt;

/// The first column is aligned left, the others right.
pub struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        Self(vec![headings
            .iter()
            .map(|heading| heading.to_string())
            .collect()])
    }

    pub fn row<const N: usize>(&mut self, cells: [String; N]) {
        assert_eq!(N, self.0[0].len());
        self.0.push(cells.into());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            self.0
                .iter()
                .map(|row| row[column].len())
                .max()
                .unwrap_or(0)
        };
        for row in &self.0 {
            write!(f, "{:<1$}", row[0], width(0))?;
            for (column, cell) in row.iter().enumerate().skip(1) {
                write!(f, "  {cell:>0$}", width(column))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

/// What stands above a table of paired rates. Every row has as many pairs as the `first`.
pub fn title(size: &str, Tuning { mode, batch }: Tuning, first: Option<&Pairs>) -> String {
    let pairs = first.map_or(0, |pairs| pairs.subject.len());
    format!("Pages placed a second: {size}, {mode}, batch {batch}, median of {pairs} pairs\n")
}

/// A whole number with commas between the thousands.
pub fn whole(value: f64) -> String {
    let mut text = format!("{value:.0}");
    for index in (1..=text.len().saturating_sub(3)).rev().step_by(3) {
        text.insert(index, ',');
    }
    text
}

/// The median and the range of some ratios, as two cells.
pub fn ratio(spread: Option<Spread>) -> [String; 2] {
    match spread {
        Some(Spread {
            min, median, max, ..
        }) => [format!("{median:.2}x"), format!("{min:.2}-{max:.2}")],
        None => ["-".into(), "-".into()],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thousands_are_grouped() {
        assert_eq!(
            [0.0, 999.4, 999.6, 123_456.0, 1_234_567.0].map(whole),
            ["0", "999", "1,000", "123,456", "1,234,567"]
        );
    }
}
