// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: fails each allocation and each user copy of a call in turn.

use std::collections::BTreeSet;

use libc::{EFAULT, ENOMEM};
use support::call::{locations, ASYNC, LIVE, POPULATE, SYNC};
use support::{knob, wait_until};

use super::injection::Injector;
use crate::rig::audit::Audit;
use crate::rig::check::assert_all;
use crate::rig::ranges::{all, dry, part, Call, Staged};
use crate::rig::region::{Kind, Region};
use crate::rig::target::{locations_in, Target};
use crate::rig::{FAR, HOME, NEAR};

tests!(FaultInjection: [own_ranges, another_process, split_folio, absent_pages]);

/// Runs `attempt` for each failure, until a call has had none. It returns what [`fail`] does.
/// Some failure must have reached the user copies, and some the memory.
fn sweep(mut attempt: impl FnMut(&Injector, usize) -> (Vec<i32>, bool)) {
    let mut seen = BTreeSet::new();
    for injector in [Injector::new, Injector::insistent] {
        let injector = injector();
        for nth in 1.. {
            let (errors, injected) = attempt(&injector, nth);
            seen.extend(errors);
            wait_until("nothing is isolated", || knob::isolated_pages() == 0);
            if !injected {
                break;
            }
        }
        if seen.contains(&ENOMEM) {
            break;
        }
    }
    assert_eq!(seen, BTreeSet::from([ENOMEM, EFAULT]));
}

/// Makes a call whose report must be true, if it has one. Returns its errors, and whether it had
/// an `nth` candidate.
#[track_caller]
fn fail(injector: &Injector, nth: usize, staged: &Staged, audit: Audit) -> (Vec<i32>, bool) {
    let (returned, injected) = injector.fail(nth, || staged.run());
    assert!(
        injected || returned == Ok(0),
        "{returned:?} without a failure"
    );
    let Err(errno) = returned else {
        let report = staged.report(returned);
        audit.check(&staged.call, &report, &[ENOMEM]);
        assert_eq!(report.cut(), None, "failure {nth}");
        let errors = report.errors().into_iter().filter(|&error| error != 0);
        return (errors.map(|error| -error).collect(), injected);
    };
    (vec![errno], injected)
}

#[track_caller]
fn assert_among(found: Vec<i32>, nodes: &[i32]) {
    let known = Vec::from_iter(found.iter().map(|node| nodes.contains(node)));
    assert_all(&format!("pages on one of {nodes:?}"), &known, true);
}

fn own_ranges() {
    for mode in [ASYNC, SYNC | LIVE] {
        sweep(|injector, nth| {
            let regions = [
                Region::small(6),
                Region::of(Kind::Tmpfs, 3),
                Region::of(Kind::Mthp, 1),
            ];
            let regions = regions.each_ref();
            let [small, tmpfs, large] = regions.map(|region| all(region, FAR));
            let staged = Call::new([dry(large), small, tmpfs, large], mode)
                .batch(4)
                .stage();
            let result = fail(injector, nth, &staged, Audit::of(&regions));
            for region in regions {
                assert_among(locations(&region.pages()), &[HOME, FAR]);
                region.assert_intact();
            }
            result
        });
    }
}

fn another_process() {
    // A shorter request needs no working memory.
    let target = Target::with(Region::untouched(70), || (), Region::assert_intact);
    sweep(|injector, nth| {
        let result = fail(
            injector,
            nth,
            &target.call(FAR).batch(32).stage(),
            target.audit(),
        );
        assert_among(
            locations_in(target.pid, &target.region.pages()),
            &[HOME, FAR],
        );
        assert_eq!(target.call(HOME).make().returned, Ok(0));
        result
    });
    target.finish();
}

/// Its pieces need more working memory than the one entry for it.
fn split_folio() {
    sweep(|injector, nth| {
        let region = Region::of(Kind::Mthp, 1);
        let ranges = [part(&region, 0..5, NEAR), part(&region, 5..16, FAR)];
        let result = fail(
            injector,
            nth,
            &Call::new(ranges, SYNC).stage(),
            Audit::of(&[&region]),
        );
        assert_among(locations(&region.pages()[..5]), &[HOME, NEAR]);
        assert_among(locations(&region.pages()[5..]), &[HOME, FAR]);
        region.assert_intact();
        result
    });
}

fn absent_pages() {
    sweep(|injector, nth| {
        let region = Region::untouched(4);
        let staged = Call::new([all(&region, FAR)], SYNC | POPULATE).stage();
        let (returned, injected) = injector.fail(nth, || staged.run());
        let mut found = locations(&region.pages());
        found.retain(|&node| node >= 0);
        assert_all("the pages that are present", &found, FAR);
        region.assert_zeroed();
        let report = staged.report(returned);
        if returned.is_ok() {
            assert_eq!(
                report.total(),
                [found.len(), 0, 4 - found.len()],
                "failure {nth}"
            );
        }
        let error = returned
            .err()
            .or((returned == Ok(1)).then(|| -report.errors()[0]));
        (Vec::from_iter(error), injected)
    });
}
