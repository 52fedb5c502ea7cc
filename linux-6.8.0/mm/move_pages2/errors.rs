// SPDX-License-Identifier: GPL-2.0

//! The two kinds of error that are about the call itself, and not about a page.

use kernel::error::{
    code::{ENOMEM, ERANGE},
    Error, Result,
};

/// Ends the call if an index or a capacity is wrong, which only a bug in this crate can cause.
/// `entry.c` warns of it, so it must not be swallowed on the way there.
pub(crate) const BUG: Error = ERANGE;

/// For working memory that the call can do without: turns `ENOMEM`, and only that, into `None`.
pub(crate) fn if_memory<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error == ENOMEM => Ok(None),
        other => other.map(Some),
    }
}
