//! The mode, the batch size and the method, from the environment.

use move_pages2::{Flags, Mode, BATCH_MAX};
use std::io::{self, Write};
use std::num::IntErrorKind;
use std::{env, fmt::Display, sync::OnceLock};

#[derive(Clone, Copy)]
pub struct Settings {
    /// Never the mode that discards: an unchanged program expects its bytes to stay.
    pub mode: Mode,
    pub batch: u32,
    /// `LIVE` or none: the other flags would change results.
    pub flags: Flags,
}

impl Settings {
    /// Reads the environment once. A bad value is reported, and switches the library off.
    pub fn get() -> Option<Self> {
        static SETTINGS: OnceLock<Option<Settings>> = OnceLock::new();
        *SETTINGS.get_or_init(|| {
            let mode = variable("MOVE_PAGES2_MODE", str::parse::<Mode>);
            let batch = variable("MOVE_PAGES2_BATCH", parse_batch);
            let flags = variable("MOVE_PAGES2_LIVE", parse_live);
            Some(Self {
                mode: mode?,
                batch: batch?,
                flags: flags?,
            })
        })
    }
}

/// An unset or empty variable has the default value.
fn variable<T: Default, E: Display>(name: &str, parse: fn(&str) -> Result<T, E>) -> Option<T> {
    let value = env::var_os(name).unwrap_or_default();
    let value = value.to_string_lossy();
    if value.trim().is_empty() {
        return Some(T::default());
    }
    let complain = |error| {
        let line =
            format!("libmove_pages2_preload: {name} is '{value}': {error}; using move_pages\n");
        // A closed stderr is no reason to stop the program.
        let _ = io::stderr().write_all(line.as_bytes());
    };
    parse(value.trim()).map_err(complain).ok()
}

/// It is only a hint, so a kernel that lacks the flag does without.
fn parse_live(text: &str) -> Result<Flags, &'static str> {
    match text {
        "1" if Flags::LIVE.is_supported() => Ok(Flags::LIVE),
        "0" | "1" => Ok(Flags::NONE),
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
