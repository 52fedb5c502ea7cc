// SPDX-License-Identifier: MIT OR Apache-2.0
//! The tests, by topic.

use crate::runner::Test;

/// Lists a module's tests as its function `tests`, by group. `name if Fast` is for that build alone.
macro_rules! tests {
    ($($group:ident: [$($body:ident $(if $build:ident)?),* $(,)?]),* $(,)?) => {
        pub fn tests() -> Vec<crate::runner::Test> {
            let topic = module_path!().rsplit("::").next().unwrap();
            vec![$($(crate::runner::Test {
                name: format!("{topic}::{}", stringify!($body)),
                group: crate::runner::Group::$group,
                body: $body,
                flags: 0,
                from_outside: false,
                only_on: None$(.or(Some(crate::rig::build::Build::$build)))?,
            }),*),*]
        }
    };
}

mod arguments;
mod arrays;
mod batch;
mod draining;
mod exchange;
mod exchange_accounts;
mod exchange_failures;
mod exchange_hugetlb;
mod exchange_killing;
mod exchange_kinds;
mod exchange_pressure;
mod exhaustion;
mod gigantic;
mod held;
mod holes;
mod injection;
mod killing;
mod kinds;
mod large;
mod limits;
mod live;
mod lru_switch;
mod mlocked;
mod mseal;
mod no_copy;
mod no_room;
mod number;
mod offlining;
mod overlaps;
mod permissions;
mod pieces;
mod poison;
mod pools;
mod populate;
mod populate_limits;
mod races;
mod range_bounds;
mod range_descriptors;
mod range_ending;
mod range_errors;
mod range_folios;
mod range_injection;
mod range_kinds;
mod range_limit;
mod range_methods;
mod range_no_copy;
mod range_obstacles;
mod range_populate;
mod range_restraint;
mod range_rights;
mod range_seccomp;
mod range_selection;
mod range_signals;
mod range_tables;
mod range_tracepoint;
mod range_vast;
mod repeats;
mod rights;
mod rivals;
mod scattered;
mod seccomp;
mod shared_tables;
mod signals;
mod soft_dirty;
mod state;
mod statuses;
mod tracepoint;
mod underused;
mod unlisted;
mod unsplittable;
mod waiting;
mod ways;
mod whole;

pub fn all() -> Vec<Test> {
    let topics = [
        arguments::tests,
        number::tests,
        mseal::tests,
        statuses::tests,
        kinds::tests,
        state::tests,
        mlocked::tests,
        soft_dirty::tests,
        repeats::tests,
        pieces::tests,
        unsplittable::tests,
        scattered::tests,
        overlaps::tests,
        holes::tests,
        held::tests,
        arrays::tests,
        batch::tests,
        waiting::tests,
        draining::tests,
        unlisted::tests,
        races::tests,
        rivals::tests,
        lru_switch::tests,
        signals::tests,
        killing::tests,
        no_copy::tests,
        underused::tests,
        whole::tests,
        live::tests,
        permissions::tests,
        rights::tests,
        pools::tests,
        shared_tables::tests,
        exchange::tests,
        exchange_kinds::tests,
        exchange_hugetlb::tests,
        exchange_accounts::tests,
        exchange_killing::tests,
        exchange_failures::tests,
        exchange_pressure::tests,
        populate::tests,
        populate_limits::tests,
        seccomp::tests,
        tracepoint::tests,
        ways::tests,
        limits::tests,
        exhaustion::tests,
        no_room::tests,
        large::tests,
        gigantic::tests,
        injection::tests,
        offlining::tests,
        poison::tests,
        range_vast::tests,
        range_populate::tests,
        range_no_copy::tests,
        range_signals::tests,
        range_errors::tests,
        range_tracepoint::tests,
        range_descriptors::tests,
        range_rights::tests,
        range_seccomp::tests,
        range_restraint::tests,
        range_ending::tests,
        range_injection::tests,
    ];
    // These hold for the caller's own ranges, and for those of another process.
    let for_any_process = [
        range_kinds::tests,
        range_bounds::tests,
        range_folios::tests,
        range_tables::tests,
        range_obstacles::tests,
        range_selection::tests,
        range_limit::tests,
        range_methods::tests,
    ];
    let for_any_process = || for_any_process.iter().flat_map(|tests| tests());
    let from_outside = for_any_process().map(|test| Test {
        name: format!("from_outside::{}", test.name),
        from_outside: true,
        ..test
    });
    // The flag changes no result, so these must hold with it too.
    let with_live = [
        kinds::tests,
        state::tests,
        mlocked::tests,
        soft_dirty::tests,
        races::tests,
        no_copy::tests,
        underused::tests,
        whole::tests,
        overlaps::tests,
        holes::tests,
        held::tests,
        gigantic::tests,
        injection::tests,
        offlining::tests,
        poison::tests,
    ];
    let with_live = with_live.iter().flat_map(|tests| tests());
    // With the flag, a call allocates that memory before any page moves.
    let with_live = with_live.filter(|test| !test.name.ends_with("needs_no_working_memory"));
    let with_live = with_live.map(|test| Test {
        name: format!("with_live::{}", test.name),
        flags: support::call::LIVE,
        ..test
    });
    topics
        .iter()
        .flat_map(|tests| tests())
        .chain(for_any_process())
        .chain(from_outside)
        .chain(with_live)
        .collect()
}
