//! The crate under a filter that refuses `move_pages`, with `vm.move_pages2_enabled=2`.

use crate::filter::{self, Refuse};
use crate::fixture::{addresses, assert_on, filled};
use crate::mover::{moves, MOVER};
use crate::{tests, Test};
use libc::{EACCES, EDOM, ENOMEM, ENOSYS, EPERM};
use move_pages2::{Mover, Path, Status};
use move_pages2_numa::PageKind::Small;
use std::io::ErrorKind;

pub const TESTS: &[Test] = tests![
    the_fallback_gives_the_filters_error,
    a_filter_on_the_arguments_gives_its_error_too,
    an_empty_request_is_refused_too,
    without_the_fallback_the_call_counts_as_missing,
    what_a_filter_allows_still_moves,
];

/// The error of a request for `count` pages, none of which may move.
fn refusal(refuse: Refuse, errno: i32, count: usize) -> Option<i32> {
    let memory = filled(2, Small);
    let (pages, mut status) = (addresses(&memory), vec![Status::default(); count]);
    let result = filter::under(refuse, errno, || {
        MOVER.move_pages(&pages[..count], &[1, 1][..count], &mut status)
    });
    assert_on(&memory, 0);
    result.unwrap_err().raw_os_error()
}

/// Some of these errors are also what `move_pages` says of a single node.
fn the_fallback_gives_the_filters_error(path: Path) {
    let _strict = filter::strict(path);
    for errno in [EPERM, ENOSYS, EACCES, ENOMEM, EDOM] {
        assert_eq!(refusal(Refuse::All, errno, 2), Some(errno));
    }
}

fn a_filter_on_the_arguments_gives_its_error_too(path: Path) {
    let _strict = filter::strict(path);
    assert_eq!(refusal(Refuse::Count(2), EDOM, 2), Some(EDOM));
}

fn an_empty_request_is_refused_too(path: Path) {
    let _strict = filter::strict(path);
    assert_eq!(refusal(Refuse::All, EDOM, 0), Some(EDOM));
}

fn without_the_fallback_the_call_counts_as_missing(path: Path) {
    let (_strict, memory) = (filter::strict(path), filled(1, Small));
    let (available, result) = filter::under(Refuse::All, EPERM, || {
        (
            move_pages2::is_available(),
            Mover::new().move_range(&memory, 1),
        )
    });
    assert!(!available);
    assert_eq!(result.unwrap_err().kind(), ErrorKind::Unsupported);
    assert_on(&memory, 0);
}

fn what_a_filter_allows_still_moves(path: Path) {
    let (_strict, memory) = (filter::strict(path), filled(2, Small));
    let found = filter::under(Refuse::Count(77), EPERM, || {
        moves(path, &addresses(&memory), &[1, 2])
    });
    assert_eq!(found, [Ok(1), Ok(2)]);
    assert_eq!(memory.nodes().unwrap(), [1, 2]);
}
