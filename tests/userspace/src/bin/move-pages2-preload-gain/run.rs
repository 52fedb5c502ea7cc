//! One timed call, on fresh memory.

use crate::input::Input;
use libc::{c_int, c_uint, c_void};
use move_pages2::raw::{self, MPOL_MF_MOVE};
use move_pages2_numa::{timed, vacate, with_spinner, NodeMask, Tenant};
use move_pages2_test_support::process::Child;
use move_pages2_userspace_tests as libnuma;
use std::{io, time::Duration};

const MOVE: c_uint = MPOL_MF_MOVE as c_uint;
const STRICT: c_uint = 1;

#[derive(Clone, Copy, PartialEq)]
pub enum Function {
    MovePages,
    /// With these flags.
    Mbind(c_uint),
    MigratePages,
}

/// A name, a function, and whether the pages are another process's.
pub const CALLS: [(&str, Function, bool); 6] = [
    ("move_pages", Function::MovePages, false),
    ("move_pages_pid", Function::MovePages, true),
    ("mbind", Function::Mbind(MOVE), false),
    ("mbind_strict", Function::Mbind(MOVE | STRICT), false),
    ("migrate_pages", Function::MigratePages, false),
    ("migrate_pages_pid", Function::MigratePages, true),
];

#[derive(Clone, Copy)]
pub struct Rig {
    pub pages: usize,
    pub from: u32,
    pub to: u32,
    /// The CPU on which a second thread of the pages' process spins.
    pub spinner: Option<u32>,
}

pub struct Run {
    pub nanoseconds: f64,
    /// The pages that are on the target afterwards.
    pub placed: usize,
}

impl Rig {
    pub fn run(
        self,
        function: Function,
        in_child: bool,
        input: Input,
        by_libnuma: bool,
    ) -> io::Result<Run> {
        let (layout, home) = (input.layout(self.pages), self.home(input));
        if function == Function::MigratePages {
            vacate(self.from, self.to)?;
        }
        let time = |tenant: Tenant| self.time(function, input, &tenant, by_libnuma);
        match (in_child, self.spinner) {
            (true, cpu) => time(Tenant::in_child(layout, home, cpu)?),
            (false, None) => time(Tenant::here(layout, home)?),
            (false, cpu) => with_spinner(cpu, || time(Tenant::here(layout, home)?)),
        }
    }

    fn home(self, input: Input) -> u32 {
        match input {
            Input::Placed(_) => self.to,
            _ => self.from,
        }
    }

    fn time(
        self,
        function: Function,
        input: Input,
        tenant: &Tenant,
        by_libnuma: bool,
    ) -> io::Result<Run> {
        let _sharer = (input == Input::Shared).then(Child::idle);
        let list = input.list(tenant, self.pages);
        // A call that moves nothing takes the faults with which `fork` has left this process.
        self.call(function, tenant, &list, self.home(input), by_libnuma)?;
        if input == Input::HalfPlaced {
            let mut coin = fastrand::Rng::with_seed(1);
            let half = Vec::from_iter(list.iter().copied().filter(|_| coin.bool()));
            self.call(Function::MovePages, tenant, &half, self.to, false)?;
        }
        let time = self.call(function, tenant, &list, self.to, by_libnuma)?;
        let placed = tenant.count_on(self.to)?;
        tenant.check()?;
        Ok(Run {
            nanoseconds: time.as_nanos() as f64,
            placed,
        })
    }

    fn call(
        self,
        function: Function,
        tenant: &Tenant,
        list: &[*mut c_void],
        node: u32,
        by_libnuma: bool,
    ) -> io::Result<Duration> {
        let (nodes, mut status) = (vec![node as c_int; list.len()], vec![-1; list.len()]);
        let (count, list) = (list.len() as _, list.as_ptr());
        let (nodes, status) = (nodes.as_ptr(), status.as_mut_ptr());
        let masks = [self.from, node].map(|node| NodeMask::of(&[node]));
        let (from, to, bits) = (masks[0].as_ptr(), masks[1].as_ptr(), NodeMask::BITS);
        let (pid, bytes, mode) = (tenant.pid(), tenant.bytes(), libc::MPOL_BIND);
        let (start, len) = (bytes.start as *mut c_void, bytes.len() as _);
        // SAFETY: `status` has room for the list, and the calls change no other byte.
        let (result, time) = timed(|| unsafe {
            match (function, by_libnuma) {
                (Function::MovePages, true) => {
                    libnuma::move_pages(pid, count, list, nodes, status, MPOL_MF_MOVE)
                }
                (Function::MovePages, false) => {
                    raw::move_pages(pid, count, list, nodes, status, MPOL_MF_MOVE)
                }
                (Function::Mbind(flags), true) => libnuma::mbind(start, len, mode, to, bits, flags),
                (Function::Mbind(flags), false) => {
                    libc::syscall(libc::SYS_mbind, start, len, mode, to, bits, flags)
                }
                (Function::MigratePages, true) => libnuma::migrate_pages(pid, bits, from, to),
                (Function::MigratePages, false) => {
                    libc::syscall(libc::SYS_migrate_pages, pid, bits, from, to)
                }
            }
        });
        (result >= 0)
            .then_some(time)
            .ok_or_else(io::Error::last_os_error)
    }
}
