// SPDX-License-Identifier: MIT OR Apache-2.0
//! `RANGES`: the probe, the errors of a whole call, and number 462.

use libc::{E2BIG, EBADF, EFAULT, EINVAL, ENOSYS, PROT_NONE, PROT_READ};
use support::call::{
    raw, shares_number_with_mseal, Returned, ALL_MODES, EXCHANGE, LIVE, NUMBER, POPULATE, SHARED,
    SYNC,
};
use support::knob::{self, Knob};
use support::PAGE;

use super::number::is_sealed;
use crate::rig::audit::assert_outputs;
use crate::rig::compat::Abi;
use crate::rig::ranges::{all, dry, part, Call, Report, Staged, OPTIONS_SIZE, PER_PAGE, RANGES};
use crate::rig::region::Region;
use crate::rig::{FAR, HOME, KERNEL_ADDRESS, NEAR};

tests!(
    Core: [
        probe_tells_of_ranges_and_reads_nothing,
        options_grow_as_clone3s_argument_does,
        unreadable_options_are_efault,
        unwritable_ranges_are_efault,
        arguments_need_no_alignment,
        checks_come_in_order,
        options_below_4096_follow_the_rules_of_the_number,
        narrow_programs_get_enosys,
    ],
    Stock: [probe_is_harmless_without_the_call],
);

/// A call with no array.
fn bare(count: usize, options: usize, size: usize, mode: i32, batch: i32) -> Returned {
    // SAFETY: there is no range to write, and as `mseal` the range is empty.
    unsafe { raw(count, 0, options, size, mode | RANGES, batch) }
}

/// A page, and a call that sends it to [`FAR`].
fn one_page() -> (Region, Staged) {
    let region = Region::small(1);
    let staged = Call::new([all(&region, FAR)], SYNC).stage();
    (region, staged)
}

fn probe_tells_of_ranges_and_reads_nothing() {
    for mode in ALL_MODES {
        for flags in [0, SHARED | LIVE | POPULATE, SHARED | LIVE | EXCHANGE] {
            assert_eq!(bare(0, PAGE, 0, mode | flags, 0), Ok(0));
        }
    }
    let rubbish = Region::small(1);
    for options in [rubbish.page(0), PAGE, KERNEL_ADDRESS] {
        for size in [0, 1, OPTIONS_SIZE, PAGE, usize::MAX] {
            assert_eq!(bare(0, options, size, SYNC, 0), Ok(0));
        }
    }
    rubbish.assert_intact();
}

fn probe_is_harmless_without_the_call() {
    let refusal = Err(if shares_number_with_mseal() {
        EINVAL
    } else {
        ENOSYS
    });
    let (region, staged) = one_page();
    assert_eq!(bare(0, staged.options.page(0), OPTIONS_SIZE, 0, 0), refusal);
    assert_eq!(staged.run(), refusal);
    assert_eq!(staged.report(refusal).ranges, staged.call.ranges);
    assert!(!is_sealed(&region) && !is_sealed(&staged.array));
}

fn options_grow_as_clone3s_argument_does() {
    // The size, the offset of a byte that is not 0, and the result.
    for (size, set, due) in [
        (0, None, Err(EINVAL)),
        (15, None, Err(EINVAL)),
        (16, Some(4), Err(EINVAL)),
        (16, Some(7), Err(EINVAL)),
        (16, Some(16), Ok(0)),
        (17, None, Ok(0)),
        (17, Some(16), Err(E2BIG)),
        (PAGE, None, Ok(0)),
        (PAGE, Some(PAGE - 1), Err(E2BIG)),
        (PAGE + 1, None, Err(E2BIG)),
        ((1 << 32) + 16, None, Err(E2BIG)),
        (usize::MAX, None, Err(E2BIG)),
    ] {
        let (region, staged) = one_page();
        set.inspect(|&offset| staged.options.write(offset, 1u8));
        let [array, options, _] = staged.arguments();
        assert_eq!(
            staged.run_with([array, options, size]),
            due,
            "size {size}, byte {set:?}"
        );
        region.assert_on(if due.is_ok() { FAR } else { HOME });
    }
}

fn unreadable_options_are_efault() {
    let (region, staged) = one_page();
    let [array, page, _] = staged.arguments();
    // An inaccessible page follows.
    let last = page + PAGE - OPTIONS_SIZE;
    // SAFETY: both lie in regions.
    unsafe { staged.call.store(array, last) };
    for (options, size) in [(PAGE, 16), (KERNEL_ADDRESS, 16), (last + 1, 16), (last, 17)] {
        assert_eq!(
            staged.run_with([array, options, size]),
            Err(EFAULT),
            "{options:#x}, {size}"
        );
    }
    region.assert_on(HOME);
    staged.options.protect(0..1, PROT_READ);
    assert_eq!(staged.run_with([array, last, 16]), Ok(0));
    region.assert_on(FAR);
}

fn unwritable_ranges_are_efault() {
    let (region, staged) = one_page();
    let [_, options, size] = staged.arguments();
    for array in [0, KERNEL_ADDRESS, usize::MAX - 31] {
        assert_eq!(
            staged.run_with([array, options, size]),
            Err(EFAULT),
            "{array:#x}"
        );
    }
    region.assert_on(HOME);

    // Also where the call only counts, and where it has ended before that range.
    let region = Region::small(3 * PER_PAGE);
    let singles = || (0..region.count()).map(|index| part(&region, index..index + 1, NEAR));
    let calls = [
        Call::new(singles().map(dry), SYNC),
        Call::new(singles(), SYNC).limit(1),
        Call::new(singles(), SYNC),
    ];
    for call in calls {
        for (page, access) in [
            (0, PROT_READ),
            (2, PROT_READ),
            (0, PROT_NONE),
            (1, PROT_NONE),
        ] {
            let staged = call.stage();
            staged.array.protect(page..page + 1, access);
            assert_eq!(staged.run(), Err(EFAULT), "page {page} has access {access}");
        }
    }
    region.assert_intact();
}

fn arguments_need_no_alignment() {
    let ((region, staged), memory) = (one_page(), Region::untouched(2));
    let (array, options) = (memory.page(1) - 33, memory.page(0) + 1);
    // SAFETY: both lie in the region.
    let report = unsafe {
        staged.call.store(array, options);
        Report::load(staged.run_with([array, options, OPTIONS_SIZE]), array, 1)
    };
    assert_outputs(&staged.call, &report, &[[1, 0, 0]], &[0]);
    region.assert_on(FAR);
    // Nothing beside the range is written.
    assert_eq!(
        [PAGE - 34, PAGE + 31].map(|offset| memory.read::<u8>(offset)),
        [0; 2]
    );
}

fn checks_come_in_order() {
    const TOO_MANY: usize = 1 << 31;
    let memory = Region::untouched(1);
    let options = memory.page(0);
    memory.write(0, -2i32);
    memory.write(4, 1u32);

    let off = Knob::set(knob::ENABLED, 0);
    assert_eq!(bare(TOO_MANY, PAGE, 0, 4, -1), Err(ENOSYS));
    assert_eq!(bare(0, PAGE, 0, 0, 0), Err(ENOSYS));
    drop(off);
    for count in [0, 1, TOO_MANY] {
        for (mode, batch) in [(4, 0), (0x4000, 0), (EXCHANGE | POPULATE, 0), (SYNC, -1)] {
            assert_eq!(
                bare(count, PAGE, 16, mode, batch),
                Err(EINVAL),
                "mode {mode:#x}"
            );
        }
    }
    for count in [TOO_MANY, 1 << 58, usize::MAX] {
        assert_eq!(bare(count, PAGE, 0, SYNC, 0), Err(E2BIG));
    }
    assert_eq!(bare(1, options, 16, SYNC, 0), Err(EINVAL));
    memory.write(4, 0u32);
    assert_eq!(bare(1, options, 16, SYNC, 0), Err(EBADF));
    memory.write(0, -1i32);
    assert_eq!(bare(TOO_MANY - 1, options, 16, SYNC, 0), Err(EFAULT));
}

fn options_below_4096_follow_the_rules_of_the_number() {
    let (region, staged) = one_page();
    let [array, _, size] = staged.arguments();
    for options in [0, 1, PAGE - 1] {
        let results = [
            bare(0, options, size, 0, 0),
            staged.run_with([array, options, size]),
        ];
        let due = match (shares_number_with_mseal(), options) {
            // That is an `mseal` of nothing, which says nothing of this call.
            (true, 0) => [Ok(0), Err(EINVAL)],
            (true, _) => [Err(EINVAL); 2],
            (false, 0) => [Err(ENOSYS), Err(EFAULT)],
            (false, _) => [Ok(0), Err(EFAULT)],
        };
        assert_eq!(results, due, "options {options}");
    }
    assert_eq!(staged.report(Ok(0)).ranges, staged.call.ranges);
    region.assert_on(HOME);
}

fn narrow_programs_get_enosys() {
    for abi in Abi::ALL {
        abi.assert_present();
        // SAFETY: there are no ranges.
        let result = unsafe { abi.call(NUMBER, [0, 0, PAGE, OPTIONS_SIZE, RANGES as usize, 0]) };
        assert_eq!(result, Err(ENOSYS), "{abi:?}");
    }
}
