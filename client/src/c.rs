//! The C interface, under both of its names. `include/` has the headers, which state what callers must pass.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::io;
use std::ptr::{null, null_mut};

use libc::{sockaddr, socklen_t};

use crate::{Action, Reporter};

fn set_errno(error: &io::Error) {
    // SAFETY: it points to this thread's own errno.
    unsafe { *libc::__errno_location() = error.raw_os_error().unwrap_or(libc::EIO) };
}

fn open() -> *mut Reporter {
    Reporter::new().inspect_err(set_errno).map_or(null_mut(), |reporter| Box::into_raw(Box::new(reporter)))
}

/// # Safety
/// Each pointer is null or valid: `handle` from `open`, `peer` for `length` bytes, and `text` as a C string.
unsafe fn report(
    handle: *const Reporter,
    action: c_int,
    socket: c_int,
    peer: *const sockaddr,
    length: socklen_t,
    text: *const c_char,
) -> c_int {
    let send = || {
        let invalid = || io::Error::from_raw_os_error(libc::EINVAL);
        let actions = [Action::AuthOk, Action::AuthFail, Action::AbusiveBehavior, Action::BadUser];
        let action =
            *usize::try_from(action).ok().and_then(|number| actions.get(number)).ok_or_else(invalid)?;
        let mut address = match length {
            0 => Vec::new(),
            16 | 28 if !peer.is_null() => {
                // SAFETY: the caller's promise.
                unsafe { std::slice::from_raw_parts(peer.cast::<u8>(), length as usize) }.into()
            }
            _ => return Err(invalid()),
        };
        // As in the original, the length tells the family.
        if let Some(family) = address.first_chunk_mut() {
            *family = (if length == 16 { libc::AF_INET } else { libc::AF_INET6 } as u16).to_ne_bytes();
        }
        // SAFETY: the caller's promise.
        let (reporter, text) =
            unsafe { (handle.as_ref(), if text.is_null() { c"" } else { CStr::from_ptr(text) }) };
        match reporter {
            Some(reporter) => reporter.send(action, socket, &address, text.to_bytes()),
            None => Reporter::new()?.send(action, socket, &address, text.to_bytes()),
        }
    };
    send().inspect_err(set_errno).map_or(-1, |()| 0)
}

macro_rules! interface {
    ($open:ident, $open2:ident, $close:ident, $plain:ident, $r:ident, $sa:ident, $sa_r:ident) => {
        #[unsafe(no_mangle)]
        extern "C" fn $open() -> *mut Reporter {
            open()
        }

        /// This library logs nothing, so it has no use for a logger.
        #[unsafe(no_mangle)]
        extern "C" fn $open2(_logger: *const c_void) -> *mut Reporter {
            open()
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $close(handle: *mut Reporter) {
            if !handle.is_null() {
                // SAFETY: the header's promise: it came from `open`, and is closed once.
                drop(unsafe { Box::from_raw(handle) });
            }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $plain(action: c_int, socket: c_int, text: *const c_char) -> c_int {
            // SAFETY: the header's promise, here and below.
            unsafe { report(null(), action, socket, null(), 0, text) }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $r(
            handle: *mut Reporter,
            action: c_int,
            socket: c_int,
            text: *const c_char,
        ) -> c_int {
            // SAFETY: the caller's promise, passed on.
            unsafe { report(handle, action, socket, null(), 0, text) }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $sa(
            action: c_int,
            socket: c_int,
            peer: *const sockaddr,
            length: socklen_t,
            text: *const c_char,
        ) -> c_int {
            // SAFETY: the caller's promise, passed on.
            unsafe { report(null(), action, socket, peer, length, text) }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $sa_r(
            handle: *mut Reporter,
            action: c_int,
            socket: c_int,
            peer: *const sockaddr,
            length: socklen_t,
            text: *const c_char,
        ) -> c_int {
            // SAFETY: the caller's promise, passed on.
            unsafe { report(handle, action, socket, peer, length, text) }
        }
    };
}

interface!(
    blocklist_open,
    blocklist_open2,
    blocklist_close,
    blocklist,
    blocklist_r,
    blocklist_sa,
    blocklist_sa_r
);
interface!(
    blacklist_open,
    blacklist_open2,
    blacklist_close,
    blacklist,
    blacklist_r,
    blacklist_sa,
    blacklist_sa_r
);
