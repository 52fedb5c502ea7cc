// SPDX-License-Identifier: MIT OR Apache-2.0
//! Programs that mean `mseal(start, len, 0)` by number 462, and the queries that resemble them.
//!
//! Where the kernel has `mseal`, each of these calls is one. Elsewhere `start` is taken for the
//! count, `len` for `pages`, and whatever the fourth register holds for `status`.

use libc::{EFAULT, EINVAL, ENOMEM, ENOSYS, PROT_NONE};
use support::call::{raw, shares_number_with_mseal, Returned, ALL_MODES, UNWRITTEN};
use support::PAGE;

use super::number::is_sealed;
use crate::rig::check::{assert_all, assert_same};
use crate::rig::ranges::RANGES;
use crate::rig::region::Region;
use crate::rig::{HOME, KERNEL_ADDRESS, NEAR};

tests!(Core: [
    low_page_is_no_query,
    failing_mseal_is_no_query,
    mseal_with_unknown_flags_is_no_move,
    start_above_int_max_is_no_query,
    length_that_is_a_mapped_address_is_no_query,
    mapped_range_is_no_query,
    range_with_a_hole_is_a_query,
    queries_of_any_count_work,
    unreadable_entries_leave_a_query_a_query,
]);

/// The lowest address that anyone may map. As a count, its array takes `ARRAY` pages.
const START: usize = 0x1_0000;
const ARRAY: usize = START * 8 / PAGE;
/// A length that is also the address of such an array.
const LEN: usize = 0x10_0000;

/// What the registers of `mode` and `batch` may hold.
const LEFTOVERS: [(i32, i32); 7] = [
    (0, 0),
    (2, 512),
    (3, i32::MAX),
    (RANGES, 0),
    (99, 0),
    (-1, -1),
    (0, -1),
];

/// Makes the call with all sorts of leftovers in the registers that `mseal` doesn't use. It must
/// write nothing, and give `ENOSYS` unless the kernel has `mseal`.
#[track_caller]
fn expect_mseal_with(start: usize, len: usize, flags: usize, from_mseal: Returned) {
    let due = match shares_number_with_mseal() {
        true => from_mseal,
        false => Err(ENOSYS),
    };
    let bystander = Region::small(8);
    for fourth in [bystander.page(0), bystander.page(7) + 1, 0, KERNEL_ADDRESS] {
        for (mode, batch) in LEFTOVERS {
            // SAFETY: only the bystander can be written, which a guard page follows.
            let result = unsafe { raw(start, len, flags, fourth, mode, batch) };
            let what = format!("({start:#x}, {len:#x}, {flags}, {fourth:#x}, {mode}, {batch})");
            let damage = bystander.contents();
            assert_all(&what, &damage, support::pattern::Contents::Pattern);
            assert_eq!(result, due, "{what}");
        }
    }
}

#[track_caller]
fn expect_mseal(start: usize, len: usize, from_mseal: Returned) {
    expect_mseal_with(start, len, 0, from_mseal);
}

/// Makes a query that must give `status`, unless the kernel takes it for an `mseal` that fails.
#[track_caller]
fn expect_query(pages: usize, status: &[i32], mode: i32) {
    let count = status.len();
    let mut found = vec![UNWRITTEN; count];
    // SAFETY: `found` has room.
    let result = unsafe { raw(count, pages, 0, found.as_mut_ptr() as usize, mode, 0) };
    let what = format!("a query of {count} entries at {pages:#x}");
    if shares_number_with_mseal() {
        let errno = if count % PAGE == 0 { ENOMEM } else { EINVAL };
        assert_eq!(result, Err(errno), "{what}");
        assert_all(&what, &found, UNWRITTEN);
    } else {
        assert_eq!(result, Ok(0), "{what}");
        assert_same(&what, &found, status);
    }
}

/// Makes every word of `array` name `page`.
fn name_throughout(array: &Region, page: usize) {
    let offsets = (0..array.count() * PAGE).step_by(8);
    offsets.for_each(|offset| array.write(offset, page as u64));
}

fn low_page_is_no_query() {
    let anywhere = Region::map(1, libc::MAP_PRIVATE | libc::MAP_32BIT, None);
    for region in [anywhere, Region::at(START, 1), Region::at(0x7fff_f000, 1)] {
        region.fill();
        expect_mseal(region.page(0), 0, Ok(0));
        assert!(!is_sealed(&region));
        for len in [PAGE, 1] {
            expect_mseal(region.page(0), len, Ok(0));
        }
        assert_eq!(is_sealed(&region), shares_number_with_mseal());
        region.assert_intact();
    }
}

fn failing_mseal_is_no_query() {
    let (region, forbidden) = (Region::at(START, 1), Region::at(LEN, 1));
    forbidden.protect(0..1, PROT_NONE);
    for (start, len, errno) in [
        (1, 0, EINVAL),
        (1, PAGE, EINVAL),
        (START + 8, PAGE, EINVAL),
        (START + 8, LEN, EINVAL),
        (i32::MAX as usize, PAGE, EINVAL),
        (START, usize::MAX, EINVAL),
        (START, 2 * PAGE, ENOMEM),
        (2 * START, PAGE, ENOMEM),
        (START, KERNEL_ADDRESS, ENOMEM),
    ] {
        expect_mseal(start, len, Err(errno));
    }
    // Half of `pages[0]` is readable.
    expect_mseal(1, START + PAGE - 4, Err(EINVAL));
    assert!(!is_sealed(&region));
}

/// A program may try a flag, to see whether the kernel knows it.
fn mseal_with_unknown_flags_is_no_move() {
    let region = Region::at(START, 1);
    for flags in [1, 2, PAGE - 1] {
        expect_mseal_with(START, PAGE, flags, Err(EINVAL));
    }
    assert!(!is_sealed(&region));
}

fn start_above_int_max_is_no_query() {
    let (region, _readable) = (Region::at(1 << 31, 1), Region::at(LEN, 1));
    expect_mseal(region.page(0) + 1, LEN, Err(EINVAL));
    expect_mseal(region.page(0), LEN, Err(ENOMEM));
    expect_mseal(region.page(0), PAGE, Ok(0));
    assert_eq!(is_sealed(&region), shares_number_with_mseal());
}

/// Here `pages[0]` is readable and the range has a hole, so only the array's end tells.
fn length_that_is_a_mapped_address_is_no_query() {
    let array = Region::at(LEN, ARRAY);
    expect_query(LEN, &vec![-EFAULT; START], 0);
    // All but the last element is readable, and then all but half of it.
    for len in [LEN + 8, LEN + 4, LEN + (ARRAY - 1) * PAGE] {
        expect_mseal(START, len, Err(ENOMEM));
    }
    array.protect(ARRAY - 1..ARRAY, PROT_NONE);
    expect_mseal(START, LEN, Err(ENOMEM));
}

/// Maps the `LEN` bytes at `START`, and on to the end of an array at `LEN`, with a page to spare.
fn range_and_array() -> Region {
    Region::at(START, (LEN - START) / PAGE + ARRAY + 1)
}

/// The whole array is readable, so only the range tells. It consists of several mappings.
fn mapped_range_is_no_query() {
    let region = range_and_array();
    region.protect(3..5, PROT_NONE);
    region.protect(9..10, libc::PROT_READ);
    // The page after the range is no part of it.
    region.unmap(LEN / PAGE + 1..LEN / PAGE + 2);
    for len in [LEN, LEN + 8, LEN + PAGE] {
        expect_mseal(START, len, Ok(0));
    }
    assert_eq!(is_sealed(&region), shares_number_with_mseal());
}

fn range_with_a_hole_is_a_query() {
    let named = Region::small(1);
    let last = LEN / PAGE - 1;
    // With a length of 8 more, the range reaches into one more page.
    for (hole, len) in [(0, LEN), (77, LEN), (last, LEN), (last + 1, LEN + 8)] {
        let region = range_and_array();
        name_throughout(&region, named.page(0));
        region.unmap(hole..hole + 1);
        let status = |entry: usize| match (len + 8 * entry - START) / PAGE == hole {
            true => -EFAULT,
            false => HOME,
        };
        expect_query(len, &Vec::from_iter((0..START).map(status)), 0);
    }
}

fn queries_of_any_count_work() {
    let (named, array) = (Region::small(1), Region::untouched(ARRAY));
    named.place(NEAR);
    name_throughout(&array, named.page(0));
    // The largest count is a mapped address too.
    let _low = Region::at(START, 1);
    let counts = [1, 4095, 4096, 4097, 8192, START];
    for (count, mode) in counts.into_iter().zip(ALL_MODES.into_iter().cycle()) {
        // Nothing after the last element is readable.
        let pages = array.page(0) + 8 * (START - count);
        expect_query(pages, &vec![NEAR; count], mode);
    }
}

fn unreadable_entries_leave_a_query_a_query() {
    let (named, array) = (Region::small(1), Region::untouched(9));
    name_throughout(&array, named.page(0));
    array.protect(3..4, PROT_NONE);
    array.protect(8..9, PROT_NONE);
    let mut status = [vec![HOME; 4096], vec![-EFAULT; 512]].concat();
    status[3 * 512..4 * 512].fill(-EFAULT);
    for count in [2048 - 1, 2048, 4096, 4097, 4096 + 512] {
        expect_query(array.page(0), &status[..count], 0);
    }
}
