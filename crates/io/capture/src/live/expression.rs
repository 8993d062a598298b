//! Filter expressions, compiled and run by libpcap. It is loaded only when one is given, so nothing else needs it.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};

use libloading::Library;

const LIBRARIES: [&str; 3] = ["libpcap.so.1", "libpcap.so.0.8", "libpcap.so"];
const SNAP_LEN: c_int = 262_144;
const UNKNOWN_NETMASK: u32 = u32::MAX;

/// `struct bpf_program`.
#[repr(C)]
struct Program {
    len: c_uint,
    instructions: *mut libc::sock_filter,
}

type Filter = unsafe extern "C" fn(*const libc::sock_filter, *const u8, c_uint, c_uint) -> c_uint;

pub struct Expression {
    instructions: Vec<libc::sock_filter>,
    filter: Filter,
    /// Keeps `filter` valid.
    _library: Library,
}

impl Expression {
    pub fn compile(text: &str, link_type: u16) -> Result<Self, String> {
        // SAFETY: loading libpcap runs no code that has conditions of its own.
        let library = LIBRARIES.iter().find_map(|name| unsafe { Library::new(*name) }.ok());
        let library = library.ok_or(
            "a filter expression needs libpcap, which is not installed; install it, or leave the expression out",
        )?;
        let expression = CString::new(text).map_err(|_| "the filter expression holds a zero byte")?;
        // In files raw IP is link type 101, but to libpcap on Linux it is 12.
        let link_type = if link_type == 101 { 12 } else { link_type };
        let missing = |error: libloading::Error| format!("libpcap cannot be used: {error}");
        // SAFETY: the types are those of pcap.h. The handle is checked, used, and closed once; the program is read only
        // after it has compiled, and is copied before it is freed.
        unsafe {
            let open = *library
                .get::<unsafe extern "C" fn(c_int, c_int) -> *mut c_void>(c"pcap_open_dead")
                .map_err(missing)?;
            let compile = library
                .get::<unsafe extern "C" fn(*mut c_void, *mut Program, *const c_char, c_int, u32) -> c_int>(
                    c"pcap_compile",
                );
            let compile = *compile.map_err(missing)?;
            let error =
                *library.get::<unsafe extern "C" fn(*mut c_void) -> *const c_char>(c"pcap_geterr").map_err(missing)?;
            let free = *library.get::<unsafe extern "C" fn(*mut Program)>(c"pcap_freecode").map_err(missing)?;
            let close = *library.get::<unsafe extern "C" fn(*mut c_void)>(c"pcap_close").map_err(missing)?;
            let filter = *library.get::<Filter>(c"bpf_filter").map_err(missing)?;

            let handle = open(link_type.into(), SNAP_LEN);
            if handle.is_null() {
                return Err("libpcap is out of memory".into());
            }
            let mut program = Program { len: 0, instructions: std::ptr::null_mut() };
            let result = if compile(handle, &raw mut program, expression.as_ptr(), 1, UNKNOWN_NETMASK) == 0 {
                let instructions = std::slice::from_raw_parts(program.instructions, program.len as usize).to_vec();
                free(&raw mut program);
                Ok(instructions)
            } else {
                Err(format!(
                    "the filter expression `{text}` is refused: {}",
                    CStr::from_ptr(error(handle)).to_string_lossy()
                ))
            };
            close(handle);
            Ok(Self { instructions: result?, filter, _library: library })
        }
    }

    /// `len` is the frame's length on the wire.
    pub fn matches(&self, frame: &[u8], len: u32) -> bool {
        // SAFETY: libpcap compiled the program, and reads no more of the frame than the length it is given.
        unsafe { (self.filter)(self.instructions.as_ptr(), frame.as_ptr(), len, frame.len() as c_uint) != 0 }
    }
}
