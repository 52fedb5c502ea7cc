//! libnuma's `move_pages` under `LD_PRELOAD` and `MOVE_PAGES2_EXCHANGE=1`.

use crate::filter::{self, Refuse};
use crate::fixture::{assert_on, filled};
use crate::tiers::{Full, Tiers, FAST, SLOW};
use crate::{tests, Test};
use libc::{c_int, c_long, c_void, EBUSY, EDOM, ENOMEM};
use move_pages2::{raw, Path, PAGE_SIZE};
use move_pages2_numa::PageKind::{Hugetlb, Small};
use move_pages2_test_support::{hugetlb::Pool, pin::Pin};
use move_pages2_userspace_tests::move_pages;
use std::io;

pub const TESTS: &[Test] = tests![
    pages_trade_on_a_full_node_and_no_more_arrive,
    a_busy_page_is_counted_without_the_real_function,
    a_hugetlb_page_with_two_targets_is_called_busy,
];

/// Returns the result or `errno`, and the statuses. The real function would fail with `EDOM`.
fn call(pages: &[*mut c_void], nodes: &[u32]) -> (Result<c_long, c_int>, Vec<c_int>) {
    let pages = Vec::from_iter(pages.iter().map(|&page| page as usize));
    filter::under(Refuse::All, EDOM, || {
        let (count, mut status) = (pages.len() as _, vec![c_int::MIN; pages.len()]);
        let (pages, nodes) = (pages.as_ptr().cast(), nodes.as_ptr().cast());
        // SAFETY: `status` has room for every entry.
        match unsafe {
            move_pages(
                0,
                count,
                pages,
                nodes,
                status.as_mut_ptr(),
                raw::MPOL_MF_MOVE,
            )
        } {
            -1 => (
                Err(io::Error::last_os_error().raw_os_error().unwrap()),
                status,
            ),
            unmoved => (Ok(unmoved), status),
        }
    })
}

fn pages_trade_on_a_full_node_and_no_more_arrive(_: Path) {
    let (tiers, extra) = (Tiers::new(256, 256, Small), filled(2, Small));
    let _full = Full::nodes(&[FAST]);
    let pages = [tiers.hot.pages(), tiers.cold.pages()].concat();
    assert_eq!(call(&pages, &[[FAST; 256], [SLOW; 256]].concat()).0, Ok(0));
    assert_on(&tiers.hot, FAST);
    assert_on(&tiers.cold, SLOW);
    let due = (Err(ENOMEM), vec![-ENOMEM, 1]);
    assert_eq!(call(&extra.pages(), &[FAST, 1]), due);
    assert_eq!(extra.nodes().unwrap(), [0, 1]);
}

fn a_busy_page_is_counted_without_the_real_function(_: Path) {
    let memory = filled(2, Small);
    let _pin = Pin::new(memory.start() as usize, PAGE_SIZE);
    assert_eq!(call(&memory.pages(), &[1, 1]), (Ok(1), vec![-EBUSY, 1]));
    assert_eq!(memory.nodes().unwrap(), [0, 1]);
}

fn a_hugetlb_page_with_two_targets_is_called_busy(_: Path) {
    let _pools = [0, 1, 2].map(|node| Pool::new(node, 1));
    let memory = filled(512, Hugetlb);
    let due = (Ok(1), vec![-EBUSY, 2]);
    assert_eq!(call(&memory.pages()[..2], &[1, 2]), due);
    assert_on(&memory, 2);
}
