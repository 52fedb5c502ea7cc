//! Seccomp filters that refuse some calls and allow all else, as container profiles and other
//! kernels do.

use libc::{
    c_int, c_long, sock_filter, BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W,
};
use move_pages2::{raw, Path};
use move_pages2_test_support::knob::{self, Knob};
use move_pages2_test_support::succeed;
use std::{os::unix::process::CommandExt, process::Command, thread};

/// Which calls fail.
#[derive(Clone, Copy)]
pub enum Refuse {
    /// Every `move_pages`.
    All,
    /// `move_pages` with this many entries.
    Count(u32),
    /// Every call with this number.
    Call(c_long),
    /// `move_pages2` with `RANGES`.
    Ranges,
    /// `madvise` with this advice.
    Advice(c_int),
    /// The call with this number, if its first argument is no multiple of this power of two.
    Unaligned(c_long, u32),
}

/// Makes the call, where it is in use, heed the filters' verdict on `move_pages`.
pub fn strict(path: Path) -> Option<Knob> {
    (path == Path::MovePages2).then(|| Knob::set(knob::ENABLED, 2))
}

/// Runs `work` in a new thread, whose refused calls give `errno`.
pub fn under<T: Send>(refuse: Refuse, errno: c_int, work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| {
        let thread = scope.spawn(|| {
            install(refuse, errno);
            work()
        });
        thread.join().unwrap()
    })
}

/// Becomes `command`, with `move_pages` refused.
pub fn execute(command: &[String]) -> ! {
    install(Refuse::All, libc::EPERM);
    let error = Command::new(&command[0]).args(&command[1..]).exec();
    panic!("can't run {}: {error}", command[0])
}

/// From now on, this thread's refused calls give `errno`.
pub fn install(refuse: Refuse, errno: c_int) {
    // Offsets in `struct seccomp_data`.
    const NUMBER: u32 = 0;
    let argument = |index: u32| 16 + 8 * index;
    let step = |code: u32, k, jf| sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let allow = step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0);
    let call = |number: c_long| (NUMBER, BPF_JEQ, number as u32);
    let words = match refuse {
        Refuse::All => vec![call(libc::SYS_move_pages)],
        Refuse::Count(count) => vec![call(libc::SYS_move_pages), (argument(1), BPF_JEQ, count)],
        Refuse::Call(number) => vec![call(number)],
        Refuse::Ranges => vec![
            call(raw::SYS_MOVE_PAGES2),
            (argument(4), BPF_JSET, raw::RANGES as u32),
        ],
        Refuse::Advice(advice) => vec![
            call(libc::SYS_madvise),
            (argument(2), BPF_JEQ, advice as u32),
        ],
        Refuse::Unaligned(number, size) => vec![call(number), (argument(0), BPF_JSET, size - 1)],
    };
    let mut steps = Vec::new();
    for (index, &(offset, test, value)) in words.iter().enumerate() {
        let to_allow = 2 * (words.len() - index) as u8 - 1;
        steps.push(step(BPF_LD | BPF_W | BPF_ABS, offset, 0));
        steps.push(step(BPF_JMP | test | BPF_K, value, to_allow));
    }
    let verdict = libc::SECCOMP_RET_ERRNO | errno as u32;
    steps.extend([step(BPF_RET | BPF_K, verdict, 0), allow]);
    let program = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: The kernel only reads the program.
    succeed("seccomp", unsafe {
        libc::prctl(
            libc::PR_SET_SECCOMP,
            libc::SECCOMP_MODE_FILTER as usize,
            &program,
        )
    });
}
