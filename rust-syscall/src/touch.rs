//! What stands in for `MOVE_PAGES2_POPULATE`: faulting pages in, wherever their policy says.

use crate::{query, Status};
use libc::{c_int, EFAULT, EINVAL, MADV_POPULATE_READ, MADV_POPULATE_WRITE};
use std::{fs, io, ops::Range};

/// Faults in those of `pages` that are absent or map the zero page, as far as it can.
/// Returns the pages, in order, whose access would raise a signal.
pub(crate) fn populate(pages: &[usize], page_size: usize) -> io::Result<Vec<usize>> {
    let mut found = vec![Status::UNSET; pages.len()];
    query(pages, &mut found)?;
    let lacking = pages.iter().zip(found).filter(|(_, at)| at.node().is_err());
    let mut lacking: Vec<_> = lacking.map(|(page, _)| page - page % page_size).collect();
    if lacking.is_empty() {
        return Ok(lacking);
    }
    // An empty range fails only if the advice itself is refused.
    if fault(0, 0, MADV_POPULATE_READ).is_err() {
        let message = "placing absent pages without move_pages2 takes MADV_POPULATE_READ, which \
                       came with Linux 5.14; this kernel lacks it, or seccomp bars it";
        return Err(io::Error::new(io::ErrorKind::Unsupported, message));
    }
    lacking.sort_unstable();
    lacking.dedup();

    // A write fault would dirty a shared file's page. Without this list, all get read faults.
    let private = private_writable_ranges();
    let advice = |page: usize| {
        let next = private.partition_point(|range| range.end <= page);
        match private.get(next) {
            Some(range) if range.contains(&page) => MADV_POPULATE_WRITE,
            _ => MADV_POPULATE_READ,
        }
    };
    let (mut bad, mut rest) = (Vec::new(), &lacking[..]);
    while let Some(&first) = rest.first() {
        let goes_on =
            |two: &&[usize]| two[1] - two[0] == page_size && advice(two[1]) == advice(first);
        let run;
        (run, rest) = rest.split_at(1 + rest.windows(2).take_while(goes_on).count());
        let advice = advice(first);
        if fault(first, run.len() * page_size, advice).is_err() {
            let is_bad = |&page: &usize| {
                matches!(fault(page, page_size, advice), Err(Some(EFAULT | EINVAL)))
            };
            bad.extend(run.iter().copied().filter(is_bad));
        }
    }
    Ok(bad)
}

/// Stops at the first page that fails, and returns its errno.
fn fault(start: usize, bytes: usize, advice: c_int) -> Result<(), Option<c_int>> {
    // SAFETY: The advice takes the faults that an access would, changes no byte, and reports a
    // bad address as an error.
    match unsafe { libc::madvise(start as _, bytes, advice) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error().raw_os_error()),
    }
}

/// In address order.
fn private_writable_ranges() -> Vec<Range<usize>> {
    let maps = fs::read("/proc/self/maps").unwrap_or_default();
    let range = |line: &str| {
        let (start, rest) = line.split_once('-')?;
        let (end, access) = rest.split_once(' ')?;
        let address = |text| usize::from_str_radix(text, 16).ok();
        let suits = matches!(access.as_bytes(), [_, b'w', _, b'p', ..]);
        suits.then_some(address(start)?..address(end)?)
    };
    String::from_utf8_lossy(&maps)
        .lines()
        .filter_map(range)
        .collect()
}
