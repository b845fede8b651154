//! The loader, the call itself, and reads of foreign memory.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_void};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::LazyLock;

use libffi::middle::Cif;
use parking_lot::Mutex;

/// Loader handles, as addresses. Libraries are never closed.
static LIBRARIES: Mutex<Vec<usize>> = Mutex::new(Vec::new());

/// The mathematics are apart from the C library on some systems, and unlinked unless used.
const MATH_LIBRARY: &CStr = c"libm.so.6";

pub fn open_library(path: &CStr) -> Result<(), String> {
    let mut libraries = LIBRARIES.lock();
    // SAFETY: `path` is a C string. Running the library's initialisers is what the user asked for.
    let handle = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) };
    if handle.is_null() {
        // SAFETY: after a failure `dlerror` gives a C string, valid until this thread's next call.
        return Err(unsafe { CStr::from_ptr(libc::dlerror()) }.to_string_lossy().into_owned());
    }
    if !libraries.contains(&(handle as usize)) {
        libraries.push(handle as usize);
    }
    Ok(())
}

/// Looks in the opened libraries, oldest first, then in the program and the C libraries.
pub fn find_symbol(name: &CStr) -> Option<usize> {
    // SAFETY: the path is a C string, and the library one of the system's.
    static MATH: LazyLock<usize> =
        LazyLock::new(|| unsafe { libc::dlopen(MATH_LIBRARY.as_ptr(), libc::RTLD_NOW) } as usize);
    let find = |handle: usize| {
        // SAFETY: the handle is open for good, and `name` is a C string.
        let address = unsafe { libc::dlsym(handle as *mut c_void, name.as_ptr()) };
        (!address.is_null()).then_some(address as usize)
    };
    let system = [libc::RTLD_DEFAULT as usize, *MATH].map(find);
    // A library also offers what it links to, which must not hide a later one's own function.
    let is_own = |address: &usize| !system.contains(&Some(*address));
    LIBRARIES.lock().iter().copied().filter_map(find).find(is_own).or(system[0]).or(system[1])
}

/// Zeroed memory, aligned for every C type here, whose address stays put when it is moved.
pub struct Block(Vec<u128>);

impl Block {
    /// Never empty, and at least as large as the register that libffi stores a result from.
    pub fn new(size: usize) -> Self {
        Self(vec![0; size.div_ceil(16).max(1)])
    }

    pub fn address(&mut self) -> usize {
        self.0.as_mut_ptr() as usize
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the vector owns that many initialised bytes, and any bytes make a `u128`.
        unsafe { std::slice::from_raw_parts_mut(self.0.as_mut_ptr().cast(), self.0.len() * 16) }
    }
}

/// `arguments` and `result` have the sizes of the types in `cif`; `function` is from `find_symbol`.
pub fn call(cif: &Cif, function: usize, arguments: &mut [Block], result: &mut Block) {
    let mut places: Vec<_> = arguments.iter_mut().map(|it| it.address() as *mut c_void).collect();
    // SAFETY: the blocks match `cif` and outlive the call. That the function has this signature is
    // the promise of whoever wrote the `cfn`, as with a declaration in C.
    unsafe {
        let function = std::mem::transmute::<usize, unsafe extern "C" fn()>(function);
        let result = result.address() as *mut c_void;
        libffi::raw::ffi_call(cif.as_raw_ptr(), Some(function), result, places.as_mut_ptr());
    }
}

/// No larger than a page, nor than what an empty pipe takes at once.
const PIECE_BYTES: usize = 512;

/// Copies memory through a pipe, up to `limit` bytes or, if `until_nul`, up to a zero byte.
pub fn read_memory(address: usize, limit: usize, until_nul: bool) -> io::Result<Vec<u8>> {
    let (mut reader, writer) = io::pipe()?;
    let mut bytes = Vec::new();
    while bytes.len() < limit {
        let (start, from) = (bytes.len(), address.wrapping_add(bytes.len()));
        let count = (PIECE_BYTES - from % PIECE_BYTES).min(limit - start);
        // SAFETY: the kernel checks the address, and fails where it is not readable.
        let written = unsafe { libc::write(writer.as_raw_fd(), from as *const c_void, count) };
        let written = usize::try_from(written).map_err(|_| io::Error::last_os_error())?;
        bytes.resize(start + written, 0);
        reader.read_exact(&mut bytes[start..])?;
        if until_nul && let Some(end) = bytes[start..].iter().position(|byte| *byte == 0) {
            bytes.truncate(start + end);
            break;
        }
    }
    Ok(bytes)
}
