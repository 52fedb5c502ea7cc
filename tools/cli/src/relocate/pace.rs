//! `--rate`: small steps, with a pause after each.

use crate::failure::Failure;
use crate::service::PAGE;
use crate::{interrupt, size};
use std::time::{Duration, Instant};

const STEPS_A_SECOND: u64 = 50;
/// In base pages. It keeps the progress bar going, and bounds what one failure makes us look at.
const LARGEST_STEP: u64 = 8192;

/// Takes a size, with or without `/s`.
pub fn parse(text: &str) -> Result<u64, String> {
    let text = text.trim();
    Ok(size::parse(text.strip_suffix("/s").unwrap_or(text))? as u64)
}

pub struct Pace {
    bytes_a_second: Option<u64>,
    /// When the next step may begin.
    due: Instant,
}

impl Pace {
    pub fn new(bytes_a_second: Option<u64>) -> Self {
        Self {
            bytes_a_second,
            due: Instant::now(),
        }
    }

    /// The base pages of one step.
    pub fn limit(&self) -> u64 {
        let pages = |rate| rate / STEPS_A_SECOND / PAGE;
        (self.bytes_a_second.map_or(LARGEST_STEP, pages)).clamp(1, LARGEST_STEP)
    }

    /// A step pays for what it really moved, which with a huge page is more than its limit.
    /// Time that was lost before it is not made up for.
    pub fn charge(&mut self, began: Instant, bytes: u64) {
        if let Some(rate) = self.bytes_a_second {
            self.due = self.due.max(began) + Duration::from_secs_f64(bytes as f64 / rate as f64);
        }
    }

    pub fn wait(&self, reason: impl Fn() -> bool) -> Result<(), Failure> {
        interrupt::pause(self.due, reason)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_time_earns_no_burst() {
        let mut pace = Pace::new(Some(parse("1 MiB/s").unwrap()));
        let late = pace.due + Duration::from_secs(60);
        pace.charge(late, 2 << 20);
        assert_eq!(pace.due - late, Duration::from_secs(2));
    }
}
