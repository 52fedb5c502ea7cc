// SPDX-License-Identifier: MIT OR Apache-2.0
//! Page contents in which every word differs, so that a lost, swapped or partial copy shows.

use crate::PAGE;

const WORDS: usize = PAGE / 8;

/// What a page was found to hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// Its own pattern, whole.
    Pattern,
    /// Nothing but zeroes.
    Zeroes,
    /// Anything else.
    Corrupt,
}

/// Never 0, and different for each of the first 2^54 seeds and each index.
fn word(seed: u64, index: usize) -> u64 {
    (1 << 63) | (seed << 9) | index as u64
}

/// Fills the page at `page` with the pattern of `seed`.
///
/// # Safety
///
/// The page must be mapped writable, with no Rust reference into it.
pub unsafe fn fill(page: usize, seed: u64) {
    for index in 0..WORDS {
        // SAFETY: the word lies in the caller's page.
        unsafe {
            (page as *mut u64)
                .add(index)
                .write_volatile(word(seed, index))
        };
    }
}

/// Compares the page at `page` with the pattern of `seed`.
///
/// # Safety
///
/// The page must be mapped readable.
pub unsafe fn inspect(page: usize, seed: u64) -> Contents {
    let (mut differences, mut bits) = (0, 0);
    for index in 0..WORDS {
        // SAFETY: the word lies in the caller's page.
        let found = unsafe { (page as *const u64).add(index).read_volatile() };
        differences |= found ^ word(seed, index);
        bits |= found;
    }
    match (differences, bits) {
        (0, _) => Contents::Pattern,
        (_, 0) => Contents::Zeroes,
        _ => Contents::Corrupt,
    }
}
