//! Progress lines on stderr.

use anyhow::{Context, Result};
use std::fmt;

/// Maps `items`, and says on stderr which one is being measured.
pub fn with_progress<T: fmt::Display, R>(
    items: &[T],
    mut measure: impl FnMut(&T) -> Result<R>,
) -> Result<Vec<R>> {
    let step = |(index, item)| {
        eprintln!("[{}/{}] {item}", index + 1, items.len());
        measure(item).with_context(|| item.to_string())
    };
    items.iter().enumerate().map(step).collect()
}
