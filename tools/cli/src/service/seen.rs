//! Tells whether a page has been met before, in this process or another.

use super::{Mapping, Page, PAGE};
use std::collections::HashMap;

/// What a page's number counts.
#[derive(PartialEq, Eq, Hash)]
enum Space {
    Frames,
    /// A System V segment shows its id for an inode, on the device of other shared memory.
    File {
        device: u64,
        inode: u64,
        is_segment: bool,
    },
    /// `fork` leaves a page at its address, but two of a family may have different ones there.
    Addresses,
}

#[derive(Default)]
pub struct Seen {
    /// A bit for each of 64 numbers.
    pages: HashMap<(Space, u64), u64>,
    /// Whether two pages were taken for one by their address alone.
    pub guessed: bool,
}

impl Seen {
    /// Notes the page, and says whether it is new.
    pub fn insert(&mut self, mapping: &Mapping, page: Page) -> bool {
        if !page.is_shared() && !mapping.is_shared() {
            return true;
        }
        let (space, number) = match page.frame() {
            Some(frame) => (Space::Frames, frame),
            None if page.is_file() => {
                let file = Space::File {
                    device: mapping.device,
                    inode: mapping.inode,
                    is_segment: mapping.name.starts_with("/SYSV"),
                };
                let offset = mapping.offset + (page.address - mapping.addresses.start);
                (file, offset / PAGE)
            }
            None => (Space::Addresses, page.address / PAGE),
        };
        let is_guess = space == Space::Addresses;
        let word = self.pages.entry((space, number / 64)).or_default();
        let bit = 1 << (number % 64);
        let is_new = *word & bit == 0;
        *word |= bit;
        self.guessed |= is_guess && !is_new;
        is_new
    }
}
