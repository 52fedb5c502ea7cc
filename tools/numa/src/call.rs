//! The two system calls under comparison, behind one signature.

use libc::{c_int, c_void};
use move_pages2::{raw, Flags};
use serde::{Deserialize, Serialize};
use std::io;

/// The mode that may replace a page's contents with zeroes.
pub const SYNC_NO_COPY: c_int = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "name", rename_all = "snake_case")]
pub enum Call {
    MovePages,
    MovePages2 { mode: c_int, batch: c_int },
}

impl Call {
    pub fn name(self) -> &'static str {
        match self {
            Self::MovePages => "move_pages",
            Self::MovePages2 { .. } => "move_pages2",
        }
    }

    /// Whether pages may arrive zeroed.
    pub fn discards(self) -> bool {
        matches!(self, Self::MovePages2 { mode, .. } if mode & 0xff == SYNC_NO_COPY)
    }

    /// Makes a call that keeps the contents, once, and returns its result.
    pub fn make(
        self,
        pages: &[*mut c_void],
        nodes: &[c_int],
        status: &mut [c_int],
    ) -> io::Result<usize> {
        assert!(!self.discards(), "mode 3 would discard the data");
        // SAFETY: The call changes no byte of the pages.
        unsafe { self.make_any(Flags::NONE, pages, nodes, status) }
    }

    /// As [`Call::make`], in any mode and with `flags`.
    ///
    /// For `SHARED`, `move_pages` gets `MPOL_MF_MOVE_ALL` if the thread may use that. For `POPULATE`
    /// it gets nothing: touch the pages first.
    ///
    /// # Safety
    ///
    /// If the call [discards](Call::discards), nothing may rely on the contents of the pages.
    pub unsafe fn make_any(
        self,
        flags: Flags,
        pages: &[*mut c_void],
        nodes: &[c_int],
        status: &mut [c_int],
    ) -> io::Result<usize> {
        assert!(pages.len() == nodes.len() && pages.len() == status.len());
        // An empty slice's address is below 4096, which would make number 462 `mseal`.
        let nodes: &[c_int] = if nodes.is_empty() { &[0] } else { nodes };
        let (count, pages) = (pages.len() as _, pages.as_ptr());
        let (nodes, status) = (nodes.as_ptr(), status.as_mut_ptr());
        // SAFETY: All three arrays have `count` entries, and the caller vouches for the contents.
        let result = unsafe {
            match self {
                Self::MovePages => {
                    raw::move_pages(0, count, pages, nodes, status, raw::reach(flags))
                }
                Self::MovePages2 { mode, batch } => {
                    raw::move_pages2(count, pages, nodes, status, mode | flags.bits(), batch)
                }
            }
        };
        usize::try_from(result).map_err(|_| io::Error::last_os_error())
    }
}
