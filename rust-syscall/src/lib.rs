#![doc = include_str!("../README.md")]
#![warn(missing_docs)]

mod fallback;
mod flags;
mod mover;
mod range;
pub mod raw;
mod stock;
mod touch;
mod types;

pub use flags::{Flags, ParseFlagsError};
pub use mover::Mover;
pub use raw::is_available;
pub use stock::query;
pub use types::{Mode, Outcome, PageError, ParseModeError, Path, RangeOutcome, Status};

/// The bytes in a base page on x86-64. Where pages are larger, a range still has a status for each
/// so many bytes.
pub const PAGE_SIZE: usize = 4096;
/// The batch size that 0 stands for.
pub const BATCH_DEFAULT: u32 = 512;
/// The largest batch size. Larger values act as this one.
pub const BATCH_MAX: u32 = 65_536;
