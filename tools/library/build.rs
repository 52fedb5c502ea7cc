//! The number rises with a change that breaks programs built before it. `mk/install.mk` has it too.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libmove_pages2.so.1");
}
