// SPDX-License-Identifier: MIT OR Apache-2.0
//! Pages that no LRU list will ever give up fail at once, as they do with `move_pages`.

use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd};

use libc::{EBUSY, MAP_PRIVATE, MAP_SHARED};
use support::call::{locations, move_pages, move_pages2, ALL_MODES, LIVE, POPULATE, SYNC};
use support::hugetlb::Hugetlbfs;
use support::{succeed, HUGE_PAGE, PAGE};

use crate::rig::check::{assert_achievable, assert_report, expect_moved};
use crate::rig::region::Region;
use crate::rig::threads::{on_other_cpu, usage};
use crate::rig::trace::Event;
use crate::rig::{hugetlb_pools, FAR, HOME, NEAR, SUBPAGES};

tests!(Core: [perf_ring, vdso, io_uring_ring, packet_ring, device_memory, secret_memory, secret_memory_is_populated_on_its_target, private_page_of_a_limited_hugetlbfs]);

/// The status that `move_pages` gives. It only counts a page that fails in mid-migration.
pub fn stock_status(page: usize, node: i32) -> i32 {
    let outcome = move_pages(&[page], &[node]);
    match outcome.returned {
        Ok(0) => outcome.status[0],
        Ok(_) => -EBUSY,
        Err(errno) => panic!("move_pages gave errno {errno}"),
    }
}

#[track_caller]
fn expect_prompt_failure(page: usize) {
    let due = [FAR, HOME].map(|node| stock_status(page, node));
    assert!(due[0] < 0, "move_pages moves this page");
    expect_at_once(page, due);
}

/// `due` has the statuses for [`FAR`] and for [`HOME`].
///
/// "At once" is without sleeping, not even for a drain, for which the other CPU is given cause.
#[track_caller]
fn expect_at_once(page: usize, due: [i32; 2]) {
    let place = locations(&[page]);
    for mode in ALL_MODES.into_iter().flat_map(|mode| [mode, mode | LIVE]) {
        let sleeps = || {
            let fresh = Region::untouched(1);
            on_other_cpu(|| fresh.fill());
            let before = usage().ru_nvcsw;
            let outcome = move_pages2(&[page; 4], &[FAR, HOME, FAR, FAR], mode, 0);
            let sleeps = usage().ru_nvcsw - before;
            let status = [due[0], due[1], due[0], due[0]];
            assert_report(&format!("mode {mode}"), &outcome, &status);
            sleeps
        };
        assert_achievable(&format!("mode {mode} must not sleep"), sleeps, |&count| {
            count == 0
        });
    }
    assert_eq!(locations(&[page]), place);
}

#[track_caller]
fn new_file(what: &str, fd: i64) -> File {
    // SAFETY: the descriptor is new.
    unsafe { File::from_raw_fd(succeed(what, fd) as i32) }
}

/// Maps and reads the first page of `file`.
fn first_page(file: &File) -> Region {
    let region = Region::map(1, MAP_SHARED, Some(file));
    region.read::<u8>(0);
    region
}

fn perf_ring() {
    let event = Event::open("move_pages2/move_pages2");
    event
        .ring_pages()
        .into_iter()
        .for_each(expect_prompt_failure);
}

fn vdso() {
    // SAFETY: the kernel maps the vDSO, readable, in every process.
    let page = unsafe {
        let page = libc::getauxval(libc::AT_SYSINFO_EHDR) as *const u8;
        assert_eq!(page.read_volatile(), 0x7f);
        page
    };
    expect_prompt_failure(page as usize);
}

fn io_uring_ring() {
    expect_prompt_failure(io_uring_page().page(0));
}

/// The first page of a new ring, which lasts as long as its mapping.
pub fn io_uring_page() -> Region {
    let mut parameters = [0u32; 30];
    // SAFETY: the array has the size of `struct io_uring_params`.
    let fd = unsafe { libc::syscall(libc::SYS_io_uring_setup, 4, &mut parameters) };
    first_page(&new_file("io_uring_setup", fd))
}

/// With protocol 0, the socket receives nothing.
fn packet_ring() {
    const RX_RING: i32 = 5;
    // SAFETY: the call touches no memory.
    let socket = unsafe { libc::socket(libc::AF_PACKET, libc::SOCK_RAW, 0) };
    let socket = new_file("socket", socket.into());
    // One block of one frame.
    let ring = [PAGE as u32, 1, PAGE as u32, 1];
    // SAFETY: the kernel reads the array's 16 bytes.
    succeed("PACKET_RX_RING", unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            RX_RING,
            ring.as_ptr().cast(),
            16,
        )
    });
    expect_prompt_failure(first_page(&socket).page(0));
}

/// The registers of one of the guest's virtio devices, which are mapped but never touched.
fn device_memory() {
    let devices = fs::read_dir("/sys/bus/pci/drivers/virtio-pci").unwrap();
    let mut windows = devices.map(|device| device.unwrap().path().join("resource4"));
    let window = windows.find(|path| path.exists()).expect("a virtio device");
    let file = File::options().read(true).write(true).open(window).unwrap();
    expect_prompt_failure(Region::map(1, MAP_SHARED, Some(&file)).page(0));
}

fn secret_file(pages: usize) -> File {
    // SAFETY: the call touches no memory.
    let file = new_file("memfd_secret", unsafe {
        libc::syscall(libc::SYS_memfd_secret, 0)
    });
    file.set_len((pages * PAGE) as u64).unwrap();
    file
}

/// Before Linux 6.12, `move_pages` takes such a page for absent.
fn secret_memory() {
    let region = first_page(&secret_file(1));
    region.fill();
    expect_at_once(region.page(0), [-EBUSY, HOME]);
    region.assert_intact();
}

/// It could never be moved there afterwards. A query may not see it, but `numa_maps` does.
fn secret_memory_is_populated_on_its_target() {
    let region = Region::map(3, MAP_SHARED, Some(&secret_file(3)));
    let (pages, nodes) = (region.pages(), [FAR, HOME, NEAR]);
    let outcome = move_pages2(&pages, &nodes, SYNC | POPULATE, 0);
    assert_report("untouched", &outcome, &nodes);
    let maps = fs::read_to_string("/proc/self/numa_maps").unwrap();
    let start = format!("{:x} ", pages[0]);
    let line = maps.lines().find(|line| line.starts_with(&start)).unwrap();
    for node in nodes {
        assert!(line.contains(&format!(" N{node}=1 ")), "{line}");
    }
}

/// Linux takes such a page, which is charged to the mount and not in its file, for one being freed.
fn private_page_of_a_limited_hugetlbfs() {
    let _pools = hugetlb_pools(2);
    for limit in ["size=4M", "min_size=2M"] {
        let mount = Hugetlbfs::mount(limit);
        let files = ["private", "shared"].map(|name| mount.create(name, HUGE_PAGE));
        let private = Region::map(SUBPAGES, MAP_PRIVATE, Some(&files[0]));
        private.fill();
        expect_prompt_failure(private.page(3));
        private.assert_intact();

        let shared = Region::map(SUBPAGES, MAP_SHARED, Some(&files[1]));
        shared.fill();
        expect_moved(&shared.pages(), FAR, SYNC);
        shared.assert_intact();
    }
}
