// SPDX-License-Identifier: MIT OR Apache-2.0
//! Callers with and without privileges.

use support::process::{become_nobody, Child};

pub fn as_nobody(work: impl FnOnce()) {
    Child::fork(|| {
        become_nobody();
        work();
    })
    .join();
}
