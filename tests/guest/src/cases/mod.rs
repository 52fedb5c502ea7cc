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
    ];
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
        .chain(with_live)
        .collect()
}
