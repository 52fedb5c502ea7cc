// SPDX-License-Identifier: GPL-2.0

//! All of the Rust that differs between kernels: where the general abstractions come from.

#[cfg(not(CONFIG_PAGEMOVE_STAND_INS))]
pub(super) use crate::{
    alloc::{flags, KVVec},
    mm::{MmWithUser, MmapReadGuard},
    uaccess::{UserPtr, UserSlice},
};

#[cfg(CONFIG_PAGEMOVE_STAND_INS)]
pub(super) use crate::stand_ins::{flags, KVVec, MmWithUser, MmapReadGuard, UserPtr, UserSlice};
