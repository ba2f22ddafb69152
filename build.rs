//! Compiles the BPF programs, which the binary carries.

use std::path::PathBuf;
use std::process::Command;

const FOLDER: &str = "src/programs/bpf";

fn main() {
    println!("cargo::rerun-if-changed={FOLDER}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let variable = |name| std::env::var(name).expect("cargo sets it");
    let target = if variable("CARGO_CFG_TARGET_ENDIAN") == "big" { "bpfeb" } else { "bpfel" };
    let clang = std::env::var("CLANG").unwrap_or("clang".into());
    for name in ["marks", "senders"] {
        let status = Command::new(&clang)
            .args(["-target", target, "-mcpu=v3", "-O2", "-g", "-Wall", "-fdebug-compilation-dir=."])
            .args(["-c", &format!("{FOLDER}/{name}.c"), "-o"])
            .arg(PathBuf::from(variable("OUT_DIR")).join(format!("{name}.o")))
            .status()
            .expect("clang is missing: install version 14 or later, or name it in CLANG");
        assert!(status.success(), "{clang} cannot compile {FOLDER}/{name}.c");
    }
}
