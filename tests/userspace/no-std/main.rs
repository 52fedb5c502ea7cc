//! Moves a page with the crate's `no_std` part.
//!
//! The program has its own panic handler and no allocator, so it fails to build if the crate or a
//! dependency brings in `std` or `alloc`.

#![no_std]
#![no_main]

use core::fmt::{self, Write};
use core::{panic::PanicInfo, ptr};
use libc::{c_char, c_int, c_ulong, c_void};
use move_pages2::{is_available, raw, Flags, Mode, PageError, Status, PAGE_SIZE};

#[repr(align(4096))]
struct Page([u8; PAGE_SIZE]);

struct Stdout;

impl Write for Stdout {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // SAFETY: The kernel only reads the text.
        let written = unsafe { libc::write(libc::STDOUT_FILENO, text.as_ptr().cast(), text.len()) };
        match usize::try_from(written) == Ok(text.len()) {
            true => Ok(()),
            false => Err(fmt::Error),
        }
    }
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    let _ = writeln!(Stdout, "{info}");
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(101) }
}

/// Where `get_mempolicy(2)` finds the page.
fn node_of(page: *mut c_void) -> c_int {
    /// `MPOL_F_NODE | MPOL_F_ADDR`
    const NODE_OF_ADDRESS: c_ulong = 3;
    let (number, mut node) = (libc::SYS_get_mempolicy, -1);
    // SAFETY: With no mask, the call writes to `node` alone.
    let result = unsafe { libc::syscall(number, &mut node, 0usize, 0usize, page, NODE_OF_ADDRESS) };
    assert_eq!(result, 0, "get_mempolicy");
    node
}

/// Sends the page to `node`, behind an entry that must fail.
fn send(page: *mut c_void, node: c_int, flags: Flags) {
    assert_ne!(node_of(page), node, "the page is there already");
    let (pages, nodes, mut status) = ([ptr::null_mut(), page], [node; 2], [c_int::MIN; 2]);
    let mode = Mode::Sync as c_int | flags.bits();
    // SAFETY: Each array has two entries, and the mode keeps the contents.
    let failed = unsafe {
        let status = status.as_mut_ptr();
        raw::move_pages2(2, pages.as_ptr(), nodes.as_ptr(), status, mode, 0)
    };
    assert_eq!(failed, 1);
    assert_eq!(
        status.map(|status| Status::from_raw(status).node()),
        [Err(PageError::BadAddress), Ok(node as u32)]
    );
    assert_eq!(node_of(page), node);
}

#[no_mangle]
extern "C" fn main(_count: c_int, _arguments: *const *const c_char) -> c_int {
    let flags = Flags::supported();
    if !is_available() {
        writeln!(Stdout, "no move_pages2, and {flags:?}").unwrap();
        return 1;
    }
    let contents = core::array::from_fn(|index| (index % 251) as u8);
    let mut page = Page(contents);
    let address = ptr::addr_of_mut!(page).cast();
    // These nodes have no CPUs, so the page starts on neither.
    send(address, 2, Flags::NONE);
    send(address, 3, flags);
    // SAFETY: The page is a live local.
    let arrived = unsafe { ptr::addr_of!(page.0).read_volatile() };
    assert!(arrived == contents, "the contents changed");
    writeln!(Stdout, "on node {}, with {flags:?}", node_of(address)).unwrap();
    0
}
