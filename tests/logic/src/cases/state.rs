// SPDX-License-Identifier: GPL-2.0

//! An entry's way from open to done.

use crate::state::{Setback, State};
use kernel::{
    error::code::EBUSY,
    pagemove::Outcome::{MaybeBusy, MaybeNoRoom, Moved, ProbablyMoved},
};

const SETBACKS: [Setback; 4] = [
    Setback::Locked,
    Setback::Referenced,
    Setback::Busy,
    Setback::Strayed,
];

/// Returns each kind that `state` claims to be of.
fn kinds(state: State) -> Vec<&'static str> {
    let claims = [
        ("open", state.is_open()),
        ("tried", state.outcome().is_some()),
        ("placed", state.is_placed()),
        ("failed", state.has_failed()),
    ];
    let claimed = claims.into_iter().filter(|claim| claim.1);
    claimed.map(|claim| claim.0).collect()
}

#[test]
fn each_status_is_placed_or_failed_and_nothing_else() {
    (0..1024).for_each(|node| assert_eq!(kinds(State(node)), ["placed"], "{node}"));
    (-4095..0).for_each(|errno| assert_eq!(kinds(State(errno)), ["failed"], "{errno}"));
    assert_eq!(State::failed(EBUSY).0, -16);
}

#[test]
fn attempts_keep_the_setbacks_and_setbacks_open_the_entry() {
    fn explore(open: State, had: [bool; 4]) {
        assert_eq!(kinds(open), ["open"]);
        assert_eq!(SETBACKS.map(|setback| open.has_had(setback)), had);
        assert_eq!(open.after_attempt(Moved, 3).0, 3);
        for outcome in [ProbablyMoved, MaybeBusy, MaybeNoRoom] {
            let tried = open.after_attempt(outcome, 3);
            assert_eq!(kinds(tried), ["tried"]);
            assert_eq!(tried.outcome(), Some(outcome));
            assert_eq!(SETBACKS.map(|setback| tried.has_had(setback)), had);
            for next in (0..4).filter(|&next| !had[next]) {
                let mut had = had;
                had[next] = true;
                explore(tried.after_setback(SETBACKS[next]), had);
            }
        }
    }
    explore(State::FRESH, [false; 4]);
}

#[test]
fn the_mark_of_a_page_in_place_stays_out_of_its_status() {
    for node in [0, 1, 1023] {
        let (found, moved) = (State::in_place(node), State(node));
        assert_eq!(kinds(found), ["placed"]);
        assert_eq!((found.was_in_place(), found.has_moved()), (true, false));
        assert_eq!((moved.was_in_place(), moved.has_moved()), (false, true));
        assert_eq!((found.status(), moved.status()), (node, node));
    }
    let failed = State::failed(EBUSY);
    assert_eq!((failed.was_in_place(), failed.has_moved()), (false, false));
    assert_eq!(failed.status(), EBUSY.to_errno());
}
