//! Checks what C passes, and gives it Rust's types.

use libc::{c_int, E2BIG, EFAULT, EINVAL, ENOMEM, MADV_POPULATE_READ, MADV_POPULATE_WRITE};
use move_pages2::{Flags, Mode, Mover};
use std::{io, ops::Range, slice};

use crate::report::Error;

/// `struct mp2_mover`
#[repr(C)]
pub struct Settings {
    mode: c_int,
    batch: c_int,
    threads: c_int,
    fallback: c_int,
    reserved: [c_int; 4],
}

pub fn invalid(message: &str) -> Error {
    Error::new(EINVAL, message.into())
}

/// The mode is `None` for mode 3.
pub fn split_mode(bits: c_int) -> Result<(Option<Mode>, Flags), Error> {
    let known = [Flags::SHARED, Flags::POPULATE, Flags::LIVE, Flags::EXCHANGE];
    let set = known.into_iter().filter(|flag| bits & flag.bits() != 0);
    let flags = set.fold(Flags::NONE, Flags::union);
    match usize::try_from(bits & !flags.bits()) {
        Ok(mode @ 0..=3) => Ok((Mode::ALL.get(mode).copied(), flags)),
        _ => Err(invalid(
            "the mode is outside 0 to 3, or has a flag that doesn't belong there",
        )),
    }
}

/// The mover, and whether it is to copy.
pub unsafe fn mover(settings: *const Settings) -> Result<(Mover, bool), Error> {
    if settings.is_null() {
        return Ok((Mover::new().fallback(true), true));
    }
    // SAFETY: The caller vouches for it.
    let settings = unsafe { &input("the mover", settings, 1)?[0] };
    let (mode, flags) = split_mode(settings.mode)?;
    let (Ok(batch), Ok(threads)) = (settings.batch.try_into(), settings.threads.try_into()) else {
        return Err(invalid(
            "the batch size or the number of threads is negative",
        ));
    };
    if !matches!(settings.fallback, 0 | 1) || settings.reserved != [0; 4] {
        return Err(invalid("fallback must be 0 or 1, and reserved all zeroes"));
    }
    let mover = Mover::new().mode(mode.unwrap_or_default()).flags(flags);
    let mover = mover.batch(batch).threads(threads);
    Ok((mover.fallback(settings.fallback == 1), mode.is_some()))
}

/// For the functions that have no mode 3.
pub unsafe fn copying_mover(settings: *const Settings) -> Result<Mover, Error> {
    // SAFETY: The caller vouches for it.
    match unsafe { mover(settings) }? {
        (mover, true) => Ok(mover),
        (_, false) => Err(invalid(
            "mode 3 is for mp2_move_pages and mp2_move_memory alone",
        )),
    }
}

pub unsafe fn input<'a, T>(name: &str, start: *const T, count: usize) -> Result<&'a [T], Error> {
    if count == 0 {
        return Ok(&[]);
    }
    check(name, start, count, MADV_POPULATE_READ)?;
    // SAFETY: It is aligned and not null, and the caller vouches for the rest.
    Ok(unsafe { slice::from_raw_parts(start, count) })
}

/// `others` are the bytes of the arrays that are in use beside it.
pub unsafe fn output<'a, T>(
    name: &str,
    start: *mut T,
    count: usize,
    others: &[Range<usize>],
) -> Result<&'a mut [T], Error> {
    if count == 0 {
        return Ok(&mut []);
    }
    let own = check(name, start, count, MADV_POPULATE_WRITE)?;
    let overlaps = |other: &Range<usize>| own.start.max(other.start) < own.end.min(other.end);
    if others.iter().any(overlaps) {
        return Err(invalid(&format!("{name} overlaps another array")));
    }
    // SAFETY: It is aligned, not null and apart from the others, and the caller vouches for the rest.
    Ok(unsafe { slice::from_raw_parts_mut(start, count) })
}

pub fn bytes<T>(array: &[T]) -> Range<usize> {
    let Range { start, end } = array.as_ptr_range();
    start as usize..end as usize
}

/// Returns the array's bytes.
fn check<T>(
    name: &str,
    start: *const T,
    count: usize,
    advice: c_int,
) -> Result<Range<usize>, Error> {
    if count > c_int::MAX as usize {
        return Err(Error::new(E2BIG, format!("{name} has too many elements")));
    }
    if !start.is_aligned() {
        return Err(invalid(&format!("{name} is misaligned")));
    }
    let end = (start as usize).checked_add(count.saturating_mul(size_of::<T>()));
    let bytes = end.map(|end| start as usize..end);
    bytes
        .filter(|bytes| !start.is_null() && !is_refused(bytes, advice))
        .ok_or_else(|| Error::new(EFAULT, format!("{name} is NULL, or can't be accessed")))
}

/// Takes the faults that an access would, and gets an error where that would get a signal.
fn is_refused(bytes: &Range<usize>, advice: c_int) -> bool {
    // SAFETY: `sysconf` has no preconditions.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let start = bytes.start - bytes.start % page;
    // SAFETY: The advice changes no byte.
    let fails = |start: usize, len| unsafe { libc::madvise(start as _, len, advice) } != 0;
    let errno = || io::Error::last_os_error().raw_os_error();
    // An empty range fails only where the advice itself is unknown or barred.
    fails(start, bytes.end - start)
        && matches!(errno(), Some(EFAULT | EINVAL | ENOMEM))
        && !fails(0, 0)
}
