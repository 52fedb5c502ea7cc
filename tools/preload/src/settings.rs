//! The mode, the batch size and the flags, from the environment.

use crate::{feature, notice};
use libc::c_int;
use move_pages2::{Flags, Mode, BATCH_MAX};
use std::num::IntErrorKind;
use std::{ffi::CStr, fmt::Display};

#[derive(Clone, Copy)]
pub struct Settings {
    /// Never the mode that discards: an unchanged program expects its bytes to stay.
    pub mode: Mode,
    pub batch: c_int,
    pub live: bool,
    /// Only for a list of the caller's pages. The other requests leave some to the real function.
    pub exchange: bool,
}

impl Settings {
    /// Reads the environment, without allocating. A bad value is reported, and gives `None`.
    pub fn read() -> Option<Self> {
        let mode = variable(c"MOVE_PAGES2_MODE", str::parse::<Mode>);
        let batch = variable(c"MOVE_PAGES2_BATCH", parse_batch);
        let live = variable(c"MOVE_PAGES2_LIVE", parse_switch);
        let exchange = variable(c"MOVE_PAGES2_EXCHANGE", parse_switch);
        Some(Self {
            mode: mode?,
            batch: batch? as c_int,
            live: live?,
            exchange: exchange?,
        })
    }

    /// The call's `mode` argument. `LIVE` is only a hint, so a kernel that lacks it does without.
    pub fn mode_with(self, flags: Flags) -> c_int {
        match self.live && feature::LIVE.is_there() {
            true => self.mode as c_int | (flags | Flags::LIVE).bits(),
            false => self.mode as c_int | flags.bits(),
        }
    }
}

/// An unset or empty variable has the default value.
fn variable<T: Default, E: Display>(name: &CStr, parse: fn(&str) -> Result<T, E>) -> Option<T> {
    // SAFETY: The name is a C string.
    let value = unsafe { libc::getenv(name.as_ptr()) };
    if value.is_null() {
        return Some(T::default());
    }
    // SAFETY: So is the value, which lasts until the variable is set again.
    let value = unsafe { CStr::from_ptr(value) }.to_str();
    let value = value.unwrap_or("\u{fffd}");
    if value.trim().is_empty() {
        return Some(T::default());
    }
    let complain = |error| notice::bad_value(name.to_str().unwrap_or_default(), value, &error);
    parse(value.trim()).map_err(complain).ok()
}

fn parse_switch(text: &str) -> Result<bool, &'static str> {
    match text {
        "0" | "1" => Ok(text == "1"),
        _ => Err("expected 0 or 1"),
    }
}

fn parse_batch(text: &str) -> Result<u32, &'static str> {
    match text.parse::<u32>() {
        Ok(batch) => Ok(batch.min(BATCH_MAX)),
        Err(error) if *error.kind() == IntErrorKind::PosOverflow => Ok(BATCH_MAX),
        Err(_) => Err("expected a number of pages"),
    }
}
