#![cfg_attr(feature = "std", doc = include_str!("../README.md"))]
#![cfg_attr(
    not(feature = "std"),
    doc = "The system call [`raw::move_pages2`] and its types. The feature `std` has the rest.",
    no_std,
    allow(rustdoc::broken_intra_doc_links)
)]
#![warn(missing_docs)]

mod flags;
pub mod raw;
mod request;
mod types;

pub use flags::Flags;
pub use raw::{has_ranges, is_available, Range};
pub use request::RangeError;
pub use types::{Mode, PageError, Status};

#[cfg(feature = "std")]
mod exchange;
#[cfg(feature = "std")]
mod fallback;
#[cfg(feature = "std")]
mod mover;
#[cfg(feature = "std")]
mod outcome;
#[cfg(feature = "std")]
mod process;
#[cfg(feature = "std")]
mod range;
#[cfg(feature = "std")]
mod range_fallback;
#[cfg(feature = "std")]
mod ranges;
#[cfg(feature = "std")]
// Public for the project's own tools, and no part of the API.
#[doc(hidden)]
pub mod scan;
#[cfg(feature = "std")]
mod sizes;
#[cfg(feature = "std")]
mod stock;
#[cfg(feature = "std")]
mod text;
#[cfg(feature = "std")]
mod touch;

#[cfg(feature = "std")]
pub use {
    mover::Mover,
    outcome::{ExchangeOutcome, Outcome, Path, Progress, RangeOutcome},
    process::Process,
    stock::query,
    text::{ParseFlagsError, ParseModeError},
};

/// The bytes in a base page on x86-64. Where pages are larger, a range still has a status for each
/// so many bytes.
pub const PAGE_SIZE: usize = 4096;
/// The batch size that 0 stands for.
pub const BATCH_DEFAULT: u32 = 512;
/// The largest batch size. Larger values act as this one.
pub const BATCH_MAX: u32 = 65_536;
