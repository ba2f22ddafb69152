fn main() {
    // The name that programs built against the original library ask for.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libblocklist.so.0");
}
