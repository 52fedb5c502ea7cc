// SPDX-License-Identifier: MIT OR Apache-2.0
//! Who gets number 462: `mseal`, a query, a move or nobody. The rules depend on the release.

use libc::{EFAULT, EINVAL, ENOENT, ENOSYS, EPERM};
use support::call::{
    locations, raw, returned, shares_number_with_mseal, Returned, ALL_MODES, ASYNC, NUMBER,
    UNWRITTEN,
};
use support::knob::{self, Knob};
use support::PAGE;

use crate::rig::arrays::{Array, Arrays};
use crate::rig::check::{assert_all, assert_same};
use crate::rig::compat::Abi;
use crate::rig::region::{pages_of, Region, READ_WRITE};
use crate::rig::{FAR, HOME, NEAR};

tests!(
    Core: [
        probe_finds_the_call,
        mseal_behaves_as_on_a_stock_kernel,
        mseal_ignores_the_sysctl,
        third_argument_decides,
        null_nodes_is_a_query_or_mseal,
        query_with_bad_arguments,
        narrow_programs_get_enosys,
        narrow_mseal_behaves_as_on_a_stock_kernel,
    ],
    Stock: [probe_is_harmless_without_the_call],
);

pub fn probe(third: usize) -> Returned {
    // SAFETY: there are no entries, and as `mseal` it is an empty range.
    unsafe { raw(0, 0, third, 0, 0, 0) }
}

pub fn is_sealed(region: &Region) -> bool {
    match returned(region.on_range(libc::SYS_mprotect, 0..1, READ_WRITE)) {
        Ok(_) => false,
        Err(EPERM) => true,
        Err(errno) => panic!("mprotect gave errno {errno}"),
    }
}

/// Checks what a call of `mseal` on `region` did.
pub fn assert_stock_mseal(region: Region, result: Returned) {
    let has_mseal = shares_number_with_mseal();
    assert_eq!(result, if has_mseal { Ok(0) } else { Err(ENOSYS) });
    assert_eq!(is_sealed(&region), has_mseal);
    region.tour(|| ());
}

fn probe_finds_the_call() {
    assert_eq!(probe([0].as_ptr() as usize), Ok(0));
}

fn probe_is_harmless_without_the_call() {
    let refusal = Err(if shares_number_with_mseal() {
        EINVAL
    } else {
        ENOSYS
    });
    let region = Region::small(1);
    let arrays = Arrays::new(&region.pages(), &[HOME]);
    assert_eq!(probe(region.page(0)), refusal);
    assert_eq!(arrays.call(ASYNC, 0), refusal);
    assert_all("statuses", &arrays.status(), UNWRITTEN);
    assert!(!is_sealed(&region));
    region.assert_intact();
}

fn mseal_behaves_as_on_a_stock_kernel() {
    // `mseal` has three arguments, so the other registers hold anything.
    for (fourth, mode, batch) in [(0, 0, 0), (1, 99, -1)] {
        let region = Region::small(1);
        // SAFETY: sealing changes no contents.
        let result = unsafe { raw(region.page(0), PAGE, 0, fourth, mode, batch) };
        assert_stock_mseal(region, result);
    }
}

fn mseal_ignores_the_sysctl() {
    let region = Region::small(1);
    let off = Knob::set(knob::ENABLED, 0);
    let result = returned(region.on_range(NUMBER, 0..1, 0));
    drop(off);
    assert_stock_mseal(region, result);
}

fn third_argument_decides() {
    // With no entries, a move succeeds, and `mseal` refuses its flags.
    let small = if shares_number_with_mseal() {
        Err(EINVAL)
    } else {
        Ok(0)
    };
    for third in [1, 4095] {
        assert_eq!(probe(third), small, "third argument {third}");
    }
    for third in [4096, 1 << 32, usize::MAX] {
        assert_eq!(probe(third), Ok(0), "third argument {third}");
    }
}

fn query(arrays: &Arrays, mode: i32) -> Returned {
    let [pages, _, status] = arrays.addresses();
    // SAFETY: `status` has room. As `mseal`, the count is an unaligned address.
    unsafe { raw(arrays.count, pages, 0, status, mode, 0) }
}

fn null_nodes_is_a_query_or_mseal() {
    let (home, near, absent) = (Region::small(600), Region::small(5), Region::small(3));
    near.place(NEAR);
    absent.advise(0..1, libc::MADV_DONTNEED);
    absent.unmap(1..2);
    let pages = pages_of(&[&near, &absent, &home]);
    let before = locations(&pages);
    assert!([-ENOENT, -EFAULT].contains(&before[5]) && before[6] == -EFAULT);
    for mode in ALL_MODES {
        let arrays = Arrays::new(&pages, &vec![FAR; pages.len()]);
        if shares_number_with_mseal() {
            assert_eq!(query(&arrays, mode), Err(EINVAL));
            assert_all("statuses", &arrays.status(), UNWRITTEN);
        } else {
            assert_eq!(query(&arrays, mode), Ok(0));
            assert_same("statuses", &arrays.status(), &before);
        }
        assert_same("locations", &locations(&pages), &before);
        home.assert_intact();
    }
}

fn query_with_bad_arguments() {
    let region = Region::small(1);
    let arrays = Arrays::new(&[region.page(0); 1100], &[FAR; 1100]);
    assert_eq!(query(&arrays, 4), Err(EINVAL));

    arrays.region(Array::Pages).protect(1..2, libc::PROT_NONE);
    let unreadable_pages = query(&arrays, ASYNC);
    arrays.region(Array::Status).protect(0..1, libc::PROT_READ);
    let unwritable_status = query(&arrays, ASYNC);
    let _off = Knob::set(knob::ENABLED, 0);
    let results = [unreadable_pages, unwritable_status, query(&arrays, ASYNC)];

    if shares_number_with_mseal() {
        assert_all("mseal's results", &results, Err(EINVAL));
    } else {
        assert_eq!(results, [Ok(0), Err(EFAULT), Err(ENOSYS)]);
        let expected = [vec![HOME; 512], vec![-EFAULT; 512], vec![HOME; 76]].concat();
        assert_same("statuses", &arrays.status(), &expected);
    }
}

fn low_page() -> Region {
    let region = Region::map(1, libc::MAP_PRIVATE | libc::MAP_32BIT, None);
    region.fill();
    region
}

pub fn narrow_programs_get_enosys() {
    let region = low_page();
    let arrays = Arrays::low(&region.pages(), &[FAR]);
    let [pages, nodes, status] = arrays.addresses();
    for abi in Abi::ALL {
        abi.assert_present();
        for (count, mode) in [(1, 0), (0, 0), (1, 4), (1 << 31, 0)] {
            // SAFETY: the arrays and the page are regions.
            let result = unsafe { abi.call(NUMBER, [count, pages, nodes, status, mode, 0]) };
            assert_eq!(result, Err(ENOSYS), "{abi:?}, count {count}, mode {mode}");
        }
    }
    assert_all("statuses", &arrays.status(), UNWRITTEN);
    region.assert_on(HOME);
    assert_eq!(
        arrays.call(ASYNC, 0),
        Ok(0),
        "the same arrays from 64-bit code"
    );
    region.assert_on(FAR);
}

fn narrow_mseal_behaves_as_on_a_stock_kernel() {
    for abi in Abi::ALL {
        abi.assert_present();
        let region = low_page();
        // SAFETY: sealing changes no contents.
        let result = unsafe { abi.call(NUMBER, [region.page(0), PAGE, 0, 0, 0, 0]) };
        assert_stock_mseal(region, result);
    }
}
