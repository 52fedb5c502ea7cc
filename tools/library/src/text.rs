//! Causes and remedies as C strings that last for ever.

use crate::arguments::input;
use libc::{c_char, c_int};
use move_pages2::{PageError, Range, RangeError, Status};
use std::sync::{Mutex, PoisonError};
use std::{collections::BTreeSet, ffi::CString};

/// Lower numbers are no `errno`, and share one text. So there are only so many texts.
const LOWEST: c_int = -4095;

fn lasting(text: Option<impl ToString>) -> *const c_char {
    static TEXTS: Mutex<BTreeSet<CString>> = Mutex::new(BTreeSet::new());
    let text = text.and_then(|text| CString::new(text.to_string()).ok());
    let text = text.unwrap_or_default();
    let mut texts = TEXTS.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(known) = texts.get(&text) {
        return known.as_ptr();
    }
    // The bytes stay where they are when their owner moves.
    let address = text.as_ptr();
    texts.insert(text);
    address
}

fn page_error(status: c_int) -> Option<PageError> {
    Status::from_raw(status.max(LOWEST)).node().err()
}

unsafe fn range_error(range: *const Range) -> Option<RangeError> {
    // SAFETY: The caller vouches for it.
    let mut range = unsafe { input("the range", range, 1) }.ok()?[0];
    range.error = range.error.max(LOWEST);
    range.failure()
}

#[no_mangle]
pub extern "C" fn mp2_status_cause(status: c_int) -> *const c_char {
    lasting(page_error(status))
}

#[no_mangle]
pub extern "C" fn mp2_status_remedy(status: c_int) -> *const c_char {
    lasting(page_error(status).map(PageError::remedy))
}

#[no_mangle]
pub unsafe extern "C" fn mp2_range_cause(range: *const Range) -> *const c_char {
    // SAFETY: The caller vouches for it.
    lasting(unsafe { range_error(range) })
}

#[no_mangle]
pub unsafe extern "C" fn mp2_range_remedy(range: *const Range) -> *const c_char {
    // SAFETY: The caller vouches for it.
    lasting(unsafe { range_error(range) }.map(RangeError::remedy))
}

#[no_mangle]
pub extern "C" fn mp2_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
