// SPDX-License-Identifier: MIT OR Apache-2.0
//! Fails each allocation and each user copy of a call in turn.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use libc::{E2BIG, EFAULT, EINVAL, ENOMEM};
use support::call::{locations, raw, Returned, ASYNC, POPULATE, SYNC, SYNC_NO_COPY, UNWRITTEN};
use support::knob::{self, Knob};
use support::wait_until;

use super::arrays::stretched;
use crate::rig::arrays::Arrays;
use crate::rig::check::{assert_true_report, expect_moved};
use crate::rig::region::{pages_of, Kind, Region};
use crate::rig::{hugetlb_pools, FAR, HOME, NEAR, ROUND};

tests!(FaultInjection: [
    anonymous_pages,
    tmpfs_pages,
    transparent_huge_page,
    hugetlb_page,
    several_rounds,
    untouched_pages,
    a_page_in_place_needs_no_working_memory,
    enomem_comes_between_e2big_and_efault,
]);

/// Makes every slab allocation, page allocation and user copy of this thread a candidate.
pub struct Injector {
    nth: File,
    _knobs: [Knob; 7],
    /// The count of slab failures that are left, if more are to follow the first.
    more: Option<(File, [Knob; 4])>,
}

impl Injector {
    pub fn new() -> Self {
        let knobs = [
            ("failslab/ignore-gfp-wait", "N"),
            ("failslab/verbose", "0"),
            ("fail_page_alloc/ignore-gfp-wait", "N"),
            ("fail_page_alloc/ignore-gfp-highmem", "N"),
            ("fail_page_alloc/min-order", "0"),
            ("fail_page_alloc/verbose", "0"),
            ("fail_usercopy/verbose", "0"),
        ];
        Self {
            nth: File::options()
                .read(true)
                .write(true)
                .open("/proc/thread-self/fail-nth")
                .unwrap(),
            _knobs: knobs
                .map(|(name, value)| Knob::set(format!("/sys/kernel/debug/{name}"), value)),
            more: None,
        }
    }

    /// Fails the next slab allocation too. The kernel's `KVVec` survives a single failure.
    pub fn insistent() -> Self {
        const SLAB: &str = "/sys/kernel/debug/failslab";
        let mut injector = Self::new();
        let mut knobs = [
            Knob::set(format!("{SLAB}/times"), "0"),
            Knob::set(format!("{SLAB}/task-filter"), "Y"),
            Knob::set("/proc/thread-self/make-it-fail", "1"),
            Knob::set(format!("{SLAB}/probability"), "100"),
        ];
        // The failures must end before the rest is restored.
        knobs.reverse();
        let times = File::options().write(true).open(format!("{SLAB}/times"));
        injector.more = Some((times.unwrap(), knobs));
        injector
    }

    /// These take effect only once the countdown has ended.
    fn allow_slab_failures(&self, count: &[u8]) {
        if let Some(mut times) = self.more.as_ref().map(|(times, _)| times) {
            times.write_all(count).unwrap();
        }
    }

    /// Runs `call` with its `nth` candidate failing, and says whether it had that many.
    pub fn fail(&self, nth: usize, call: impl FnOnce() -> Returned) -> (Returned, bool) {
        let (nth, mut left) = (nth.to_string(), [0; 16]);
        self.allow_slab_failures(b"2");
        self.nth.write_at(nth.as_bytes(), 0).unwrap();
        let result = call();
        // Reading and writing the countdown are candidates too.
        let injected = self.nth.read_at(&mut left, 0).is_ok() && left.starts_with(b"0\n");
        while self.nth.write_at(b"0", 0).is_err() {}
        self.allow_slab_failures(b"0");
        (result, injected)
    }
}

/// What failed calls reported: `errno`, or an entry's negative status.
type Seen = BTreeSet<i32>;

/// Tries every failure on new regions. Each of their pages is named `repeats` times.
fn fail_each_in_turn(
    injector: Injector,
    kinds: &[(Kind, usize)],
    repeats: usize,
    mode: i32,
    batch: i32,
) -> Seen {
    let mut seen = Seen::new();
    let (mut nth, mut sweeps) = (1, 0);
    loop {
        let regions = Vec::from_iter(kinds.iter().map(|&(kind, folios)| Region::of(kind, folios)));
        let all = pages_of(&Vec::from_iter(&regions));
        let pages = Vec::from_iter(all.iter().flat_map(|&page| vec![page; repeats]));
        let folio = kinds[0].0.pages() * repeats;
        let nodes = Vec::from_iter((0..pages.len()).map(|index| [FAR, NEAR][index / folio % 2]));
        let arrays = Arrays::new(&pages, &nodes);
        let (result, injected) = injector.fail(nth, || arrays.call(mode, batch));

        let (what, outcome) = (
            format!("mode {mode}, failure {nth}"),
            arrays.outcome(result),
        );
        if let Err(errno) = result {
            assert!(
                injected && [ENOMEM, EFAULT].contains(&errno),
                "{what}: errno {errno}"
            );
            seen.insert(errno);
            for ((status, node), found) in outcome.status.iter().zip(&nodes).zip(locations(&pages))
            {
                assert!(
                    [HOME, *node].contains(&found),
                    "{what}: a page is at {found}"
                );
                assert!(
                    [UNWRITTEN, found].contains(status),
                    "{what}: status {status}"
                );
            }
        } else {
            let reasons: &[i32] = if injected { &[ENOMEM, EFAULT] } else { &[] };
            assert_true_report(
                &what,
                &pages,
                &nodes,
                &vec![HOME; pages.len()],
                &outcome,
                reasons,
            );
            seen.extend(outcome.status.iter().filter(|&&status| status < 0));
        }
        regions.iter().for_each(|region| region.assert_sound(mode));
        wait_until("nothing is isolated", || knob::isolated_pages() == 0);
        expect_moved(&all, HOME, ASYNC);
        if injected {
            nth += 1;
        } else if seen.contains(&EFAULT) {
            println!("# mode {mode}: {} injected failures gave {seen:?}", nth - 1);
            return seen;
        } else {
            // The allocators' own needs vary from call to call, so a sweep can step over the
            // last candidate, which is the statuses' copy. They vary in cycles, so go back unevenly.
            sweeps += 1;
            assert!(sweeps < 60, "no injected failure reached the statuses");
            nth -= sweeps % 3;
        }
    }
}

fn in_three_modes(kind: Kind, folios: usize) {
    // The arrays of a shorter request fit on the kernel's stack.
    let repeats = 64usize.div_ceil(kind.pages() * folios);
    for mode in [ASYNC, SYNC, SYNC_NO_COPY] {
        let reaches = |injector| {
            fail_each_in_turn(injector, &[(kind, folios)], repeats, mode, 3).contains(&ENOMEM)
        };
        assert!(
            reaches(Injector::new()) || reaches(Injector::insistent()),
            "no injected failure reached the working memory"
        );
    }
}

fn anonymous_pages() {
    in_three_modes(Kind::Small, 10);
}

fn tmpfs_pages() {
    in_three_modes(Kind::Tmpfs, 10);
}

fn transparent_huge_page() {
    in_three_modes(Kind::Thp, 1);
}

/// With the target's pool empty, so that the huge page is allocated too.
fn hugetlb_page() {
    let _pools = hugetlb_pools(0);
    for mode in [ASYNC, SYNC_NO_COPY] {
        let _pool = support::hugetlb::Pool::new(HOME, 1);
        fail_each_in_turn(Injector::new(), &[(Kind::Hugetlb, 1)], 1, mode, 0);
    }
}

/// Its working memory is in blocks so large that the allocator survives one failure.
fn several_rounds() {
    let kinds = [(Kind::Small, 3), (Kind::Tmpfs, 2)];
    fail_each_in_turn(Injector::new(), &kinds, ROUND / 4, SYNC, 0);
}

/// A large folio for a second target needs more working memory than the base pages around it.
fn a_page_in_place_needs_no_working_memory() {
    let (injector, mut partial) = (Injector::insistent(), 0);
    for nth in 1.. {
        let regions = [Region::small(40), Region::of(Kind::Mthp, 1)];
        let small = regions[0].pages();
        let pages = [&small[..], &[regions[1].page(0)], &small[..]].concat();
        let mut nodes = vec![FAR; pages.len()];
        nodes[40] = NEAR;
        let arrays = Arrays::new(&pages, &nodes);
        let (result, injected) = injector.fail(nth, || arrays.call(SYNC, 16));
        let (status, found) = (arrays.outcome(result).status, locations(&pages));
        if result.is_ok() && status[40] == -ENOMEM {
            partial += usize::from(status[0] == FAR && status[39] == FAR);
            let repeats = status.iter().zip(found).skip(41);
            repeats.for_each(|(&status, at)| assert_eq!(status == FAR, at == FAR, "failure {nth}"));
        }
        if !injected {
            break;
        }
    }
    assert!(partial > 0, "no failure came after some pages had moved");
}

fn untouched_pages() {
    let (injector, mut seen) = (Injector::new(), Seen::new());
    for nth in 1.. {
        let regions = [Region::untouched(4), Region::map(4, libc::MAP_SHARED, None)];
        let (pages, nodes) = (pages_of(&regions.each_ref()), [FAR, NEAR].repeat(4));
        let arrays = Arrays::new(&pages, &nodes);
        let (result, injected) = injector.fail(nth, || arrays.call(SYNC | POPULATE, 0));
        for ((status, node), found) in arrays
            .status()
            .into_iter()
            .zip(nodes)
            .zip(locations(&pages))
        {
            assert!(
                found < 0 || found == node,
                "failure {nth}: a page is at {found}"
            );
            let failed = injected && [-ENOMEM, -EFAULT].contains(&status);
            assert!(
                result.is_err() || failed || status == found,
                "failure {nth}: status {status}"
            );
            seen.insert(status);
        }
        regions.iter().for_each(Region::assert_zeroed);
        if !injected {
            break;
        }
    }
    assert!(
        seen.contains(&-ENOMEM),
        "no injected failure reached a page"
    );
}

fn enomem_comes_between_e2big_and_efault() {
    let (injector, region) = (Injector::insistent(), Region::small(1));
    let arrays = stretched(&region.pages(), 64, FAR);
    let [pages, nodes, _] = arrays.addresses();
    let call = |nth, count, mode| {
        // SAFETY: there is no status to write, and the modes copy.
        injector.fail(nth, || unsafe { raw(count, pages, nodes, 0, mode, 0) })
    };
    assert_eq!(call(1, 64, 4), (Err(EINVAL), false));
    assert_eq!(call(1, 1 << 31, SYNC), (Err(E2BIG), false));
    assert_eq!(call(1, 64, SYNC), (Err(ENOMEM), true));
}
