// SPDX-License-Identifier: MIT OR Apache-2.0
//! Which build of the kernel is under test. The command line says so: a guess from what the kernel
//! does would excuse one that has lost a fast path.

use std::str::FromStr;
use std::sync::OnceLock;

use support::call::SYNC_NO_COPY;
use support::pattern::Contents;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Build {
    /// With `CONFIG_PAGEMOVE_FAST_PATHS`.
    #[default]
    Fast,
    /// Without it, so that every page goes through `migrate_pages()`.
    Generic,
}

static UNDER_TEST: OnceLock<Build> = OnceLock::new();

impl FromStr for Build {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "fast" => Ok(Self::Fast),
            "generic" => Ok(Self::Generic),
            _ => Err(format!("no build '{name}'")),
        }
    }
}

impl Build {
    /// Makes this the build that all tests expect.
    pub fn declare(self) {
        assert!(UNDER_TEST.set(self).is_ok(), "a build is declared already");
    }
}

pub fn has_fast_paths() -> bool {
    *UNDER_TEST.get().expect("a declared build") == Build::Fast
}

/// Whether a call in `mode` may leave zeroes in place of a page's contents.
pub fn may_discard(mode: i32) -> bool {
    mode == SYNC_NO_COPY && has_fast_paths()
}

/// What a filled page holds after mode 3 has moved it, if it meets every condition for zeroes.
pub fn discarded() -> Contents {
    if has_fast_paths() {
        Contents::Zeroes
    } else {
        Contents::Pattern
    }
}
