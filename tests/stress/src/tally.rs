//! What the run has achieved, in memory that all its processes share.

use crate::Options;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::{fmt, mem, ops::RangeInclusive, ptr, thread, time::Duration};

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
    Exchange "move_pages2 calls with EXCHANGE",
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
    Ranges "ranges: calls",
    RangePages "ranges: 4 KiB pages that they count as moved",
    RangesLive "ranges: calls that moved pages with LIVE",
    RangesShared "ranges: the same with SHARED",
    RangesExchange "ranges: the same with EXCHANGE",
    RangesLimit "ranges: calls that their limit cut",
    RangesSignal "ranges: calls that a signal cut",
    RangesFrom "ranges: pages that moved with RANGE_FROM",
    RangesDry "ranges: pages that dry runs found elsewhere",
    Outside "another process: calls",
    OutsidePages "another process: 4 KiB pages that they count as moved",
    OutsideLive "another process: calls that moved pages with LIVE",
    OutsideShared "another process: the same with SHARED",
    OutsideExchange "another process: the same with EXCHANGE",
    OutsideLimit "another process: calls that their limit cut",
    OutsideSignal "another process: calls that a signal cut",
    OutsideKill "another process: movers killed",
    TargetFork "another process: targets that forked in mid-call",
    TargetExec "another process: calls that the target's exec ended",
    TargetExit "another process: calls that the target's exit ended",
    CrowdSmall "crowd: calls during one in another mode, on small pages",
    Crowd64K "crowd: the same on 64 KiB folios",
    CrowdThp "crowd: the same on a transparent huge page",
    CrowdTmpfs "crowd: the same on tmpfs pages",
    CrowdHugetlb "crowd: the same on a hugetlb page",
    CrowdScarce "crowd: the same on the only hugetlb page",
    CrowdZeroed "crowd: lanes that SYNC_NO_COPY zeroed",
    CrowdRanges "crowd: ranges that counted each page once",
    PoolSmall "shared pool: small pages placed",
    PoolHugetlb "shared pool: hugetlb pages placed",
    PoolRanges "shared pool: of both, pages placed by ranges",
    PoolWrite "shared pool: checked counter writes",
    PoolPunch "shared pool: holes punched",
    PoolTruncate "shared pool: truncations",
    PoolExit "shared pool: exits",
    PoolKill "shared pool: movers killed",
    Reused "trade: pages moved into a vacated frame",
    Borrowed "trade: pages that waited on a third node",
    TradedSmall "trade: calls that moved small pages both ways",
    TradedTmpfs "trade: the same for tmpfs pages",
    TradedThp "trade: the same for transparent huge pages",
    TradedHugetlb "trade: the same for hugetlb pages",
    TradedNoCopy "trade: the same in SYNC_NO_COPY",
    TradedVictim "trade: the same in a process that was then killed",
}

pub const MOST_THREADS: usize = 40;

/// The events of the writers and the antagonists.
const ANTAGONISTS: RangeInclusive<usize> = Event::Write as usize..=Event::Offline as usize;

/// Tells whether any of some calls was under way during a stretch of time.
pub struct Calls {
    begun: AtomicU64,
    ended: AtomicU64,
}

impl Calls {
    pub fn during<T>(&self, call: impl FnOnce() -> T) -> T {
        self.begun.fetch_add(1, SeqCst);
        let result = call();
        self.ended.fetch_add(1, SeqCst);
        result
    }

    pub fn ended(&self) -> u64 {
        self.ended.load(SeqCst)
    }
}

pub struct Tally {
    counts: [AtomicU64; EVENTS.len()],
    /// The calls with ranges on the worker's arena: its own, and those of another process.
    pub range_calls: [Calls; 2],
    /// The part of each count that came from an operation during such a call.
    amid: [[AtomicU64; 2]; EVENTS.len()],
    /// Each thread adds 1 when it begins an operation and 1 when it ends it.
    pub beats: [AtomicU64; MOST_THREADS],
    /// The wish for a full node or full tiers, and the supervisor's answer.
    pub wants_full: AtomicBool,
    pub is_full: AtomicBool,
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
        let tally: &Self = unsafe { &*memory.cast() };
        // The first to touch the page is charged for it.
        tally.is_full.store(false, SeqCst);
        tally
    }

    pub fn add(&self, event: Event, count: usize) {
        self.counts[event as usize].fetch_add(count as u64, Relaxed);
    }

    /// For an operation that began when so many `range_calls` had `ended`.
    pub fn add_amid(&self, event: Event, count: usize, ended: [u64; 2]) {
        for (side, calls) in self.range_calls.iter().enumerate() {
            if calls.begun.load(SeqCst) > ended[side] {
                self.amid[event as usize][side].fetch_add(count as u64, Relaxed);
            }
        }
    }

    fn amid(&self, event: Event) -> Option<[u64; 2]> {
        let counts = self.amid[event as usize].each_ref();
        let is_antagonist = ANTAGONISTS.contains(&(event as usize)) && event != Event::NoRoom;
        is_antagonist.then(|| counts.map(|count| count.load(Relaxed)))
    }

    pub fn reset(&self, event: Event) {
        self.counts[event as usize].store(0, Relaxed);
    }

    pub fn get(&self, event: Event) -> u64 {
        self.counts[event as usize].load(Relaxed)
    }

    /// Has the supervisor fill its nodes, or empty them, and waits for that.
    pub fn ask_for_full(&self, full: bool) {
        self.wants_full.store(full, SeqCst);
        while self.is_full.load(SeqCst) != full {
            thread::sleep(Duration::from_millis(50));
        }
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
    /// chance and can take many minutes on the debug kernel. A trade can't populate.
    pub fn unseen(&self, options: &Options) -> Vec<String> {
        EVENTS
            .iter()
            .filter(|(_, label)| options.exchange || !label.starts_with("trade"))
            .filter(|(event, _)| !options.exchange || *event != Event::Populate)
            .filter(|(_, label)| options.is_soak() || !label.ends_with("in mid-migration"))
            .filter_map(|&(event, label)| self.lack(event, label.trim()))
            .collect()
    }

    /// Each antagonist must also meet ranges from both sides.
    fn lack(&self, event: Event, label: &str) -> Option<String> {
        if self.get(event) == 0 {
            return Some(label.into());
        }
        let side = self.amid(event)?.iter().position(|&count| count == 0)?;
        Some(format!(
            "{label} amid {}",
            ["ranges", "another process's ranges"][side]
        ))
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for &(event, label) in EVENTS {
            write!(f, "{:>12}  {label}", self.get(event))?;
            if let Some([own, other]) = self.amid(event) {
                write!(f, " ({own} amid ranges, {other} amid another process's)")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
