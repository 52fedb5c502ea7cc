//! The functions of `include/libmove_pages2.h`, which says what each does.
//!
//! # Safety
//!
//! Each pointer is null or as the header describes it, and nothing else uses its memory meanwhile.
//! In mode 3, the caller gives up the contents of the pages that it names.

#![allow(clippy::missing_safety_doc)]

mod arguments;
mod pages;
mod ranges;
mod report;
mod text;

use libc::c_int;
use move_pages2::raw;

#[no_mangle]
pub extern "C" fn mp2_supports(flags: c_int) -> c_int {
    let has = |(_, known): (_, move_pages2::Flags)| match flags & raw::RANGES {
        0 => known.is_supported(),
        _ => move_pages2::Mover::new().flags(known).has_ranges(),
    };
    arguments::split_mode(flags & !raw::RANGES)
        .is_ok_and(has)
        .into()
}
