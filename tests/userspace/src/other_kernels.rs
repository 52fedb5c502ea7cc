//! The fallback on kernels that no guest here runs: seccomp filters refuse what those refuse.

use crate::filter::{self, Refuse};
use crate::fixture::{assert_on, filled};
use crate::mover::MOVER;
use crate::{tests, Test};
use libc::{c_int, c_long, EINVAL, MADV_POPULATE_READ, MADV_POPULATE_WRITE};
use move_pages2::PageError::{BadAddress, NotPresent};
use move_pages2::{Flags, Path, Status};
use move_pages2_numa::{locate, Mapping, PageKind::Small};
use std::{cell::Cell, io::ErrorKind};

pub const TESTS: &[Test] = tests![
    before_linux_5_14_absent_pages_are_unsupported,
    larger_base_pages_are_placed,
];

thread_local!(static CLAIMED_PAGE_SIZE: Cell<Option<usize>> = const { Cell::new(None) });

extern "C" {
    fn __sysconf(name: c_int) -> c_long;
}

/// Takes the place of glibc's in this program.
#[no_mangle]
extern "C" fn sysconf(name: c_int) -> c_long {
    match CLAIMED_PAGE_SIZE.get() {
        Some(size) if name == libc::_SC_PAGESIZE => size as c_long,
        // SAFETY: It has no preconditions.
        _ => unsafe { __sysconf(name) },
    }
}

fn before_linux_5_14_absent_pages_are_unsupported(_: Path) {
    let (present, absent) = (filled(4, Small), Mapping::new(1, Small).unwrap());
    let mover = MOVER.flags(Flags::POPULATE);
    filter::under(Refuse::Advice(MADV_POPULATE_READ), EINVAL, || {
        filter::install(Refuse::Advice(MADV_POPULATE_WRITE), EINVAL);
        let error = mover.move_range(&absent, 2).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(error.to_string().contains("Linux 5.14"), "{error}");
        assert_eq!(mover.move_range(&present, 2).unwrap().failed, 0);
    });
    assert_on(&present, 2);
}

fn larger_base_pages_are_placed(_: Path) {
    for size in [16 << 10, 64 << 10] {
        let memory = Mapping::new(5 * size, Small).unwrap();
        let start = (memory.start() as usize).next_multiple_of(size);
        // SAFETY: Nothing reads the page.
        let result = unsafe { libc::mprotect((start + size) as _, size, libc::PROT_NONE) };
        assert_eq!(result, 0);
        // In the middle of each of four such pages.
        let pages = [0, 1, 2, 3].map(|page| start + page * size + size / 2);
        let attempt = |flags| {
            let mut status = [Status::default(); 4];
            let outcome = MOVER.flags(flags).move_pages(&pages, &[2; 4], &mut status);
            assert_eq!(outcome.unwrap().path, Path::Fallback);
            status.map(Status::node)
        };
        let unaligned = |call| Refuse::Unaligned(call, size as u32);
        filter::under(unaligned(libc::SYS_madvise), EINVAL, || {
            filter::install(unaligned(libc::SYS_mincore), EINVAL);
            CLAIMED_PAGE_SIZE.set(Some(size));
            assert_eq!(attempt(Flags::NONE), [Err(NotPresent); 4]);
            assert_eq!(
                attempt(Flags::POPULATE),
                [Ok(2), Err(BadAddress), Ok(2), Ok(2)]
            );
        });
        let placed = [0, 2, 3].map(|page| pages[page] as _);
        assert_eq!(locate(&placed).unwrap(), [2; 3]);
    }
}
