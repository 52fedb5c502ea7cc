//! The crate's flags, through the call and through the fallback.

use crate::fixture::{addresses, assert_on, filled, zeroed};
use crate::mover::MOVER;
use crate::{tests, Test};
use move_pages2::PageError::{BadAddress, Denied, NotPresent};
use move_pages2::{Flags, Mover, PageError, Path, Status, PAGE_SIZE};
use move_pages2_numa::PageKind::{Shared, Small};
use move_pages2_numa::{Mapping, Sharers};
use move_pages2_test_support::process::{become_nobody, Child};
use std::io::ErrorKind;

pub const TESTS: &[Test] = tests![
    the_kernels_flags_are_known,
    flags_are_parsed_and_shown,
    live_changes_no_result,
    the_capability_moves_any_shared_page,
    only_the_call_moves_a_pool_without_it,
    untouched_pages_are_placed,
    pages_that_cannot_be_touched_fail_alone,
];

#[track_caller]
fn expect(path: Path, flags: Flags, memory: &Mapping, due: Result<u32, PageError>) {
    let outcome = MOVER.flags(flags).move_range(memory, 2).unwrap();
    assert_eq!(outcome.path, path);
    assert!(
        outcome.status.iter().all(|status| status.node() == due),
        "{outcome:?}"
    );
    let arrived = memory
        .nodes()
        .unwrap()
        .into_iter()
        .filter(|&node| node == 2);
    assert_eq!(arrived.count(), outcome.status.len() - outcome.failed);
}

fn the_kernels_flags_are_known(path: Path) {
    let (all, has_call) = (
        Flags::SHARED | Flags::POPULATE | Flags::LIVE,
        path == Path::MovePages2,
    );
    assert_eq!(Flags::supported(), if has_call { all } else { Flags::NONE });
    assert_eq!(all.is_supported(), has_call);
    let each = [Flags::SHARED, Flags::POPULATE, Flags::LIVE, Flags::EXCHANGE];
    assert!(Flags::each_supported().eq(each.into_iter().filter(|_| has_call)));
    let result = Mover::new().flags(all).move_range(&[0u8][..0], 0);
    assert_eq!(
        result.err().map(|error| error.kind()),
        (!has_call).then_some(ErrorKind::Unsupported)
    );
}

fn flags_are_parsed_and_shown(_: Path) {
    for flags in [
        Flags::NONE,
        Flags::SHARED,
        Flags::LIVE,
        Flags::LIVE | Flags::EXCHANGE,
        Flags::SHARED | Flags::POPULATE,
    ] {
        assert_eq!(flags.to_string().parse(), Ok(flags));
    }
    assert_eq!(" POPULATE | Shared".parse().map(Flags::bits), Ok(0x300));
    assert_eq!("Exchange".parse().map(Flags::bits), Ok(0x800));
    for bad in ["", "shared,", "share", "256"] {
        assert!(bad.parse::<Flags>().is_err(), "{bad}");
    }
}

fn live_changes_no_result(path: Path) {
    let memory = filled(40, Small);
    expect(path, Flags::LIVE, &memory, Ok(2));
    assert_eq!(zeroed(&memory), []);
}

fn the_capability_moves_any_shared_page(path: Path) {
    let memory = filled(40, Small);
    let _child = Child::idle();
    expect(path, Flags::NONE, &memory, Err(Denied));
    expect(path, Flags::SHARED, &memory, Ok(2));
    assert_eq!(zeroed(&memory), []);
}

fn only_the_call_moves_a_pool_without_it(path: Path) {
    Child::fork(|| {
        become_nobody();
        let memory = filled(40, Shared);
        let _sharers = Sharers::of(&memory, 2).unwrap();
        let due = if path == Path::MovePages2 {
            Ok(2)
        } else {
            Err(Denied)
        };
        expect(path, Flags::SHARED, &memory, due);
        assert_eq!(zeroed(&memory), []);
    })
    .join();
}

fn untouched_pages_are_placed(path: Path) {
    for kind in [Small, Shared] {
        let memory = Mapping::new(5000 * PAGE_SIZE, kind).unwrap();
        expect(path, Flags::NONE, &memory, Err(NotPresent));
        assert_eq!(std::hint::black_box(&*memory)[0], 0);
        expect(path, Flags::POPULATE, &memory, Ok(2));
        assert!(memory.iter().step_by(PAGE_SIZE).all(|&byte| byte == 0));
        assert_on(&memory, 2);
    }
}

fn pages_that_cannot_be_touched_fail_alone(_: Path) {
    let memory = Mapping::new(3 * PAGE_SIZE, Small).unwrap();
    let pages = [addresses(&memory), vec![0]].concat();
    // SAFETY: Nothing reads the page.
    let result = unsafe { libc::mprotect(pages[1] as _, PAGE_SIZE, libc::PROT_NONE) };
    assert_eq!(result, 0);
    let mut status = [Status::default(); 4];
    let outcome = MOVER
        .flags(Flags::POPULATE)
        .move_pages(&pages, &[1; 4], &mut status);
    assert_eq!(outcome.unwrap().failed, 2);
    assert_eq!(
        status.map(Status::node),
        [Ok(1), Err(BadAddress), Ok(1), Err(BadAddress)]
    );
}
