//! What is looked up once, when the library is loaded, because no later call could do so safely.

use crate::{settings::Settings, sys};
use libc::{c_int, c_long, c_uint, c_ulong, c_void};
use std::{arch::global_asm, ffi::CStr, mem, ptr, sync::OnceLock};

type MovePages = unsafe extern "C" fn(
    c_int,
    c_ulong,
    *const *mut c_void,
    *const c_int,
    *mut c_int,
    c_int,
) -> c_long;

type Mbind =
    unsafe extern "C" fn(*mut c_void, c_ulong, c_int, *const c_ulong, c_ulong, c_uint) -> c_long;

type MigratePages = unsafe extern "C" fn(c_int, c_ulong, *const c_ulong, *const c_ulong) -> c_long;

#[derive(Clone, Copy, Default)]
pub struct Startup {
    /// `None` switches the library off.
    pub settings: Option<Settings>,
    /// The functions that this library hides. Without them, it makes the system calls itself.
    pub move_pages: Option<MovePages>,
    pub mbind: Option<Mbind>,
    pub migrate_pages: Option<MigratePages>,
}

static STARTUP: OnceLock<Startup> = OnceLock::new();

impl Startup {
    /// Never waits. A call from another library's constructor may come too early, and finds nothing.
    pub fn get() -> Self {
        STARTUP.get().copied().unwrap_or_default()
    }

    pub fn wants_exchange(&self) -> bool {
        self.settings.is_some_and(|settings| settings.exchange)
    }
}

#[used]
#[link_section = ".init_array"]
static CONSTRUCTOR: extern "C" fn() = start;

extern "C" fn start() {
    let saved = sys::errno();
    let _ = STARTUP.set(Startup {
        settings: Settings::read(),
        // SAFETY: That is the symbol's type, and null becomes `None`.
        move_pages: unsafe {
            mem::transmute::<*mut c_void, Option<MovePages>>(hidden(c"move_pages"))
        },
        // SAFETY: As above.
        mbind: unsafe { mem::transmute::<*mut c_void, Option<Mbind>>(hidden(c"mbind")) },
        // SAFETY: As above.
        migrate_pages: unsafe {
            mem::transmute::<*mut c_void, Option<MigratePages>>(hidden(c"migrate_pages"))
        },
    });
    sys::set_errno(saved);
}

// A weak reference to a function of libnuma's, which stable Rust can't express.
global_asm!(
    ".weak get_mempolicy",
    ".pushsection .data.rel.ro, \"aw\"",
    ".balign 8",
    ".globl MOVE_PAGES2_LIBNUMA",
    ".hidden MOVE_PAGES2_LIBNUMA",
    "MOVE_PAGES2_LIBNUMA: .dc.a get_mempolicy",
    ".popsection",
);

extern "C" {
    /// Null unless the program was started with libnuma.
    static MOVE_PAGES2_LIBNUMA: *const c_void;
}

fn hidden(name: &CStr) -> *mut c_void {
    // A lookup that fails allocates its message, and the program's `malloc` may not be ready.
    // SAFETY: The loader has written the address, and nothing changes it.
    if unsafe { MOVE_PAGES2_LIBNUMA }.is_null() {
        return ptr::null_mut();
    }
    // SAFETY: The name is a C string.
    let symbol = unsafe { libc::dlsym(libc::RTLD_NEXT, name.as_ptr()) };
    if symbol.is_null() {
        // SAFETY: It has no preconditions, and takes away an error that is not the program's.
        unsafe { libc::dlerror() };
    }
    symbol
}
