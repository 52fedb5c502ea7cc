//! The process that plays a service. It takes one order a line, and answers each with a number.

use move_pages2_numa::{set_policy, Mapping, PageKind};
use move_pages2_test_support::pattern::{self, Contents};
use move_pages2_test_support::process::{become_nobody, thread_id};
use move_pages2_test_support::{pin::Pin, succeed, PAGE};
use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::{ffi::OsStrExt, process::CommandExt};
use std::process::{Command, ExitCode};
use std::sync::mpsc;
use std::{env, fs, mem, ptr, thread, time::Duration};

/// With a terminal's commands, a line's end, invalid UTF-8, and what looks like other fields.
const NAME: &[u8] = b"\x1b[2J\n) Z \xff\xc2\x9b\xc3\xa9";

pub fn serve() -> ExitCode {
    let (mut memory, mut pin) = (Vec::new(), None);
    for line in io::stdin().lines() {
        let line = line.unwrap();
        let mut words = line.split(' ');
        let order = words.next().unwrap();
        let numbers = Vec::from_iter(words.map(|word| word.parse::<usize>().unwrap()));
        let mut answer = 0;
        match (order, &numbers[..]) {
            ("ping", []) => {}
            ("Small" | "Thp" | "Hugetlb" | "Shared", &[bytes, node]) => {
                memory.push(map(order, bytes, node as u32));
                answer = memory.last().unwrap().start() as usize;
            }
            ("sparse", &[bytes]) => answer = map_sparse(bytes),
            ("damaged", []) => answer = memory.iter().map(damaged).sum(),
            ("bind", &[start, bytes, node]) => {
                set_policy(start, bytes, libc::MPOL_BIND, &[node as u32]).unwrap()
            }
            ("pin", &[start, bytes]) => pin = Some(Pin::new(start, bytes)),
            ("unpin", []) => drop(pin.take()),
            ("fork", []) => answer = fork(&memory),
            ("thread", []) => answer = spawn(thread::park),
            ("use", &[start, bytes]) => answer = spawn(move || read_and_flush(start, bytes)),
            ("rename", []) => answer = rename(),
            ("ring", []) => answer = map_ring(),
            ("nobody", []) => become_nobody(),
            ("exec", []) => {
                println!("0");
                let error = Command::new(env::current_exe().unwrap()).arg("hold").exec();
                panic!("exec: {error}");
            }
            ("end-main-thread", []) => {
                println!("0");
                // SAFETY: No other thread uses this one's stack.
                unsafe { libc::syscall(libc::SYS_exit, 0) };
            }
            _ => panic!("no such order: {line}"),
        }
        println!("{answer}");
    }
    ExitCode::SUCCESS
}

fn map(kind: &str, bytes: usize, node: u32) -> Mapping {
    let kind = match kind {
        "Thp" => PageKind::Thp,
        "Hugetlb" => PageKind::Hugetlb,
        "Shared" => PageKind::Shared,
        _ => PageKind::Small,
    };
    let mapping = Mapping::on_node(bytes, kind, node).unwrap();
    assert!(mapping.is_whole(kind).unwrap());
    set_policy(mapping.start() as usize, bytes, libc::MPOL_DEFAULT, &[]).unwrap();
    for page in mapping.pages() {
        // SAFETY: The mapping is new.
        unsafe { pattern::fill(page as usize, page as u64 >> 12) };
    }
    mapping
}

fn damaged(mapping: &Mapping) -> usize {
    // SAFETY: The mapping is readable.
    let contents = |page| unsafe { pattern::inspect(page as usize, page as u64 >> 12) };
    let pages = mapping.pages().into_iter();
    pages
        .filter(|&page| contents(page) != Contents::Pattern)
        .count()
}

fn mmap(bytes: usize, flags: i32, fd: i32) -> *mut u8 {
    let rights = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: A new mapping at an address of the kernel's choice disturbs nothing.
    let start = unsafe { libc::mmap(ptr::null_mut(), bytes, rights, flags, fd, 0) };
    succeed("mmap", start as i64) as *mut u8
}

/// Its first and last pages are written, and the one in the middle is the zero page.
fn map_sparse(bytes: usize) -> usize {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    let start = mmap(bytes, flags, -1);
    // SAFETY: The three bytes lie in the new mapping.
    unsafe {
        start.write_volatile(1);
        start.add(bytes / 2).read_volatile();
        start.add(bytes - 1).write_volatile(1);
    }
    start as usize
}

fn map_ring() -> usize {
    let mut parameters = [0u64; 15];
    // SAFETY: That is the size of `struct io_uring_params`.
    let ring = unsafe { libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr()) };
    mmap(PAGE, libc::MAP_SHARED, succeed("io_uring", ring) as i32) as usize
}

fn read(page: usize) {
    // SAFETY: The orders name only pages that are mapped, and nothing is unmapped.
    unsafe { (page as *const u8).read_volatile() };
}

/// The child maps all that the parent does, and ends with it.
fn fork(memory: &[Mapping]) -> usize {
    let (mut parent, mut child) = std::os::unix::net::UnixStream::pair().unwrap();
    // SAFETY: No other thread holds a lock, and the child never returns.
    let pid = succeed("fork", unsafe { libc::fork() });
    if pid == 0 {
        drop(parent);
        let pages = memory.iter().flat_map(Mapping::pages);
        pages.for_each(|page| read(page as usize));
        child.write_all(&[0]).unwrap();
        let _ = child.read(&mut [0]);
        // SAFETY: `_exit` has no preconditions.
        unsafe { libc::_exit(0) };
    }
    parent.read_exact(&mut [0]).unwrap();
    mem::forget(parent);
    pid as usize
}

/// Returns the id of a thread that does `work` over and over.
fn spawn(work: impl Fn() + Send + 'static) -> usize {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        sender.send(thread_id()).unwrap();
        loop {
            work();
        }
    });
    receiver.recv().unwrap() as usize
}

/// A CPU marks a page as used only when it loads it into its TLB, which an idle guest never empties.
fn read_and_flush(start: usize, bytes: usize) {
    (start..start + bytes).step_by(PAGE).for_each(read);
    let scratch = Mapping::new(1 << 20, PageKind::Small).unwrap();
    let pages = scratch.pages();
    for page in [pages[0], pages[255]] {
        read(page as usize);
    }
    drop(scratch);
    thread::sleep(Duration::from_millis(10));
}

/// Gives the process, and a file that it maps, an awkward name.
fn rename() -> usize {
    fs::write("/proc/self/comm", NAME).unwrap();
    let path = [b"/dev/shm/", NAME, b" N3=99"].concat();
    let path = OsStr::from_bytes(&path);
    fs::write(path, [1; PAGE]).unwrap();
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap();
    let start = mmap(PAGE, libc::MAP_SHARED, file.as_raw_fd()) as usize;
    fs::remove_file(path).unwrap();
    read(start);
    start
}
