//! What the run has achieved, in memory that all its processes share.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::{mem, ptr};

macro_rules! events {
    ($($name:ident $label:literal,)*) => {
        /// Something that was seen to succeed.
        #[derive(Clone, Copy, PartialEq)]
        pub enum Event { $($name,)* }

        pub const EVENTS: &[(Event, &str)] = &[$((Event::$name, $label),)*];
    };
}

events! {
    Async "move_pages2 calls in ASYNC",
    SyncLight "move_pages2 calls in SYNC_LIGHT",
    Sync "move_pages2 calls in SYNC",
    NoCopy "pages that SYNC_NO_COPY zeroed",
    Shared "move_pages2 calls with SHARED",
    Populate "move_pages2 calls with POPULATE",
    Live "move_pages2 calls with LIVE",
    Small "small anonymous pages migrated",
    Undisturbed "  of these, with no mmap writer about",
    File "file pages migrated",
    Tmpfs "tmpfs pages migrated",
    Thp "transparent huge pages migrated",
    Hugetlb "hugetlb pages migrated",
    Write "checked counter writes",
    ProcessVm "process_vm_readv and _writev",
    DirectIo "O_DIRECT reads",
    Vmsplice "vmsplice out and in",
    Futex "futex writes and waits",
    ProcMem "writes through /proc/PID/mem",
    Coherent "reads checked against what another page told",
    Munmap "munmap",
    MunmapHit "  munmap in mid-migration",
    Mremap "mremap",
    MremapHit "  mremap in mid-migration",
    Mprotect "mprotect",
    MprotectHit "  mprotect in mid-migration",
    Fork "fork, snapshot check and exit",
    ForkHit "  fork in mid-migration",
    DontNeed "MADV_DONTNEED",
    DontNeedHit "  MADV_DONTNEED in mid-migration",
    Kill "SIGKILL",
    KillHit "  SIGKILL in mid-migration",
    Split "THP splits",
    Collapse "THP collapses",
    Mlock "mlock",
    SwapOut "pages swapped out",
    Reclaim "cgroup reclaims",
    Writeback "writebacks to the slow disk",
    Compaction "compactions that isolated pages",
    MovePages "pages placed by move_pages",
    Cpuset "cpuset changes",
    NoRoom "entries that a full node refused",
    SoftDirty "soft-dirty bits cleared, and seen set after a write",
    SoftOffline "frames soft-offlined",
    Offline "offlinings of a memory block in use",
    CrowdSmall "crowd: calls during one in another mode, on small pages",
    Crowd64K "crowd: the same on 64 KiB folios",
    CrowdThp "crowd: the same on a transparent huge page",
    CrowdTmpfs "crowd: the same on tmpfs pages",
    CrowdHugetlb "crowd: the same on a hugetlb page",
    CrowdScarce "crowd: the same on the only hugetlb page",
    CrowdZeroed "crowd: lanes that SYNC_NO_COPY zeroed",
    PoolSmall "shared pool: small pages placed",
    PoolHugetlb "shared pool: hugetlb pages placed",
    PoolWrite "shared pool: checked counter writes",
    PoolPunch "shared pool: holes punched",
    PoolTruncate "shared pool: truncations",
    PoolExit "shared pool: exits",
    PoolKill "shared pool: movers killed",
}

pub const MOST_THREADS: usize = 32;

pub struct Tally {
    counts: [AtomicU64; EVENTS.len()],
    /// Each thread adds 1 when it begins an operation and 1 when it ends it.
    pub beats: [AtomicU64; MOST_THREADS],
    /// The worker's wish, and the supervisor's answer.
    pub wants_full_node: AtomicBool,
    pub has_full_node: AtomicBool,
}

impl Tally {
    pub fn shared() -> &'static Self {
        let (access, flags) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_SHARED | libc::MAP_ANONYMOUS,
        );
        // SAFETY: A new mapping at an address of the kernel's choice disturbs nothing.
        let memory = unsafe {
            libc::mmap(
                ptr::null_mut(),
                mem::size_of::<Self>(),
                access,
                flags,
                -1,
                0,
            )
        };
        assert_ne!(memory, libc::MAP_FAILED, "no memory for the tally");
        // SAFETY: Zeroes are valid counters and flags, and the mapping is never removed.
        unsafe { &*memory.cast() }
    }

    pub fn add(&self, event: Event, count: usize) {
        self.counts[event as usize].fetch_add(count as u64, Relaxed);
    }

    pub fn get(&self, event: Event) -> u64 {
        self.counts[event as usize].load(Relaxed)
    }

    pub fn small_pages(&self) -> u64 {
        self.get(Event::Small) + self.get(Event::File) + self.get(Event::Tmpfs)
    }

    pub fn huge_pages(&self) -> u64 {
        self.get(Event::Thp) + self.get(Event::Hugetlb)
    }

    /// All that `move_pages2` migrated, in 4 KiB pages.
    pub fn pages(&self) -> u64 {
        self.small_pages() + self.huge_pages() * crate::arena::SLOT_PAGES as u64
    }

    /// What a run must still see. Only a soak waits for the hits in mid-migration, which come by
    /// chance and can take many minutes on the debug kernel.
    pub fn unseen(&self, soak: bool) -> Vec<&'static str> {
        EVENTS
            .iter()
            .filter(|(_, label)| soak || !label.ends_with("in mid-migration"))
            .filter(|(event, _)| self.get(*event) == 0)
            .map(|(_, label)| label.trim())
            .collect()
    }
}
