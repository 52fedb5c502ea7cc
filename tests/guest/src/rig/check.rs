// SPDX-License-Identifier: MIT OR Apache-2.0
//! Calls that compare the kernel's report with the expected one, and with where the pages are.

use std::collections::HashMap;
use std::fmt::{Debug, Write};

use support::call::{locations, move_pages2, Outcome};
use support::PAGE;

/// Like `assert_eq!`, but legible for thousands of elements.
#[track_caller]
pub fn assert_same<T: PartialEq + Debug>(what: &str, found: &[T], expected: &[T]) {
    assert!(
        found == expected,
        "{what}\n   found:{}\nexpected:{}",
        runs(found),
        runs(expected)
    );
}

#[track_caller]
pub fn assert_all<T: PartialEq + Debug + Clone>(what: &str, found: &[T], expected: T) {
    assert_same(what, found, &vec![expected; found.len()]);
}

fn runs<T: PartialEq + Debug>(items: &[T]) -> String {
    let mut text = String::new();
    for run in items.chunk_by(T::eq).take(24) {
        write!(text, " {}x {:?},", run.len(), run[0]).unwrap();
    }
    text + &format!(" {} in all", items.len())
}

/// Checks the statuses, and that the return value counts the negative ones.
#[track_caller]
pub fn assert_report(what: &str, outcome: &Outcome, expected: &[i32]) {
    assert!(
        outcome.returned.is_ok(),
        "{what}: the call gave {:?}",
        outcome.returned
    );
    assert_same(&format!("{what}: statuses"), &outcome.status, expected);
    let failures = expected.iter().filter(|&&status| status < 0).count();
    assert_eq!(outcome.returned, Ok(failures), "{what}: return value");
}

/// Checks that each page is where its last successful entry says, or else where it was `before`.
///
/// This takes base pages one by one, so a large folio's entries must agree with each other.
#[track_caller]
pub fn assert_true(what: &str, pages: &[usize], before: &[i32], status: &[i32]) {
    let placed = pages.iter().zip(status).filter(|(_, &status)| status >= 0);
    let placed: HashMap<_, _> = placed.map(|(page, &node)| (page / PAGE, node)).collect();
    let expected = pages
        .iter()
        .zip(before)
        .map(|(page, old)| *placed.get(&(page / PAGE)).unwrap_or(old));
    assert_same(
        &format!("{what}: locations"),
        &locations(pages),
        &Vec::from_iter(expected),
    );
}

/// Makes a call that must give the `expected` statuses, all of them true.
#[track_caller]
pub fn expect(pages: &[usize], nodes: &[i32], mode: i32, batch: i32, expected: &[i32]) {
    let what = format!("mode {mode}, batch {batch}");
    let before = locations(pages);
    assert_report(&what, &move_pages2(pages, nodes, mode, batch), expected);
    assert_true(&what, pages, &before, expected);
}

/// Sends all pages to `node`. Each must give `status`.
#[track_caller]
pub fn expect_all(pages: &[usize], node: i32, mode: i32, status: i32) {
    expect(
        pages,
        &vec![node; pages.len()],
        mode,
        0,
        &vec![status; pages.len()],
    );
}

/// Sends all pages to `node`. Each must arrive.
#[track_caller]
pub fn expect_moved(pages: &[usize], node: i32, mode: i32) {
    expect_all(pages, node, mode, node);
}

/// Makes a call whose entries may fail for the given reasons, and checks that its report is true.
#[track_caller]
pub fn expect_true(pages: &[usize], nodes: &[i32], mode: i32, reasons: &[i32]) -> Vec<i32> {
    let before = locations(pages);
    let outcome = move_pages2(pages, nodes, mode, 0);
    assert_true_report(
        &format!("mode {mode}"),
        pages,
        nodes,
        &before,
        &outcome,
        reasons,
    );
    outcome.status
}

/// The checks of [`expect_true`], for a call already made.
#[track_caller]
pub fn assert_true_report(
    what: &str,
    pages: &[usize],
    nodes: &[i32],
    before: &[i32],
    outcome: &Outcome,
    reasons: &[i32],
) {
    assert_allowed(what, outcome, nodes, reasons);
    assert_true(what, pages, before, &outcome.status);
}

/// Checks that each status is the entry's target or one of the `reasons`, wherever the page is by now.
#[track_caller]
pub fn assert_allowed(what: &str, outcome: &Outcome, nodes: &[i32], reasons: &[i32]) {
    let allowed = outcome.status.iter().zip(nodes);
    let allowed = allowed.map(|(&status, &node)| {
        if reasons.contains(&-status) {
            status
        } else {
            node
        }
    });
    assert_report(what, outcome, &Vec::from_iter(allowed));
}

/// Passes if one of five measurements is `acceptable`.
///
/// For figures that an unlucky schedule can spoil once, and a faulty kernel spoils every time.
#[track_caller]
pub fn assert_achievable<T: Debug>(
    what: &str,
    mut measure: impl FnMut() -> T,
    acceptable: impl Fn(&T) -> bool,
) {
    let mut figures = Vec::new();
    while figures.len() < 5 {
        let figure = measure();
        if acceptable(&figure) {
            return;
        }
        figures.push(figure);
    }
    panic!("{what}, but measured {figures:?}");
}
