//! zstd's unsafe edges. No other module of this crate may have unsafe code.
//!
//! The crate's safe interface cannot size a dictionary's tables or those of training. Left to zstd,
//! they take 400 KiB for each dictionary and 6 MiB for each training.

#![allow(unsafe_code)]
#![deny(clippy::undocumented_unsafe_blocks)]

use std::cell::RefCell;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use zstd::zstd_safe::zstd_sys::{self as sys, ZSTD_cParameter as Parameter};

/// zstd's default. Higher ones take twice the time for a twentieth less room.
const LEVEL: i32 = 3;
/// A table for finding matches has at most two to the power of this many entries.
const MOST_TABLE_BITS: u32 = 14;
/// It has one for each two to the power of this many bytes of a dictionary.
const BYTES_PER_ENTRY_BITS: u32 = 2;
const LEAST_TABLE_BITS: u32 = 8;
const WITHOUT_MAGIC_NUMBER: i32 = sys::ZSTD_format_e::ZSTD_f_zstd1_magicless as i32;

/// Training picks pieces of this length, by the runs of eight bytes in them, which it counts in a
/// table of so many bits.
const PIECE_BYTES: u32 = 256;
const RUN_BYTES: u32 = 8;
const RUN_TABLE_BITS: u32 = 17;
/// It looks at one in this many places, and samples.
const TRAINING_STRIDE: u32 = 2;

thread_local! {
    static COMPRESSOR: RefCell<Compressor> = RefCell::new(Compressor::new());
    static DECOMPRESSOR: RefCell<Decompressor> = RefCell::new(Decompressor::new());
}

/// What zstd has returned: a size or an error.
fn size_from(result: usize) -> Option<usize> {
    // SAFETY: it only looks at the number.
    let is_error = unsafe { sys::ZSTD_isError(result) } != 0;
    (!is_error).then_some(result)
}

/// A dictionary, made ready for compressing.
pub struct EncodingTables {
    tables: NonNull<sys::ZSTD_CDict>,
    /// The tables point into it.
    _content: Arc<[u8]>,
}

// SAFETY: zstd never changes the tables once they are made, and lets threads share them.
unsafe impl Send for EncodingTables {}
// SAFETY: likewise.
unsafe impl Sync for EncodingTables {}

impl EncodingTables {
    /// `None` if the content is no dictionary.
    pub fn new(content: Arc<[u8]>) -> Option<Self> {
        // SAFETY: it only looks at the numbers.
        let mut parameters = unsafe { sys::ZSTD_getCParams(LEVEL, 0, content.len()) };
        let content_bits = content.len().next_power_of_two().ilog2();
        let bits = content_bits.saturating_sub(BYTES_PER_ENTRY_BITS);
        parameters.hashLog = bits.clamp(LEAST_TABLE_BITS, MOST_TABLE_BITS);
        parameters.chainLog = parameters.hashLog;
        let usual_allocator = sys::ZSTD_customMem {
            customAlloc: None,
            customFree: None,
            opaque: ptr::null_mut(),
        };
        // SAFETY: the content has this length, and stays as it is for as long as the tables last.
        let tables = unsafe {
            sys::ZSTD_createCDict_advanced(
                content.as_ptr().cast(),
                content.len(),
                sys::ZSTD_dictLoadMethod_e::ZSTD_dlm_byRef,
                sys::ZSTD_dictContentType_e::ZSTD_dct_fullDict,
                parameters,
                usual_allocator,
            )
        };
        Some(Self {
            tables: NonNull::new(tables)?,
            _content: content,
        })
    }

    pub fn heap_bytes(&self) -> usize {
        // SAFETY: the tables are alive.
        unsafe { sys::ZSTD_sizeof_CDict(self.tables.as_ptr()) }
    }
}

impl Drop for EncodingTables {
    fn drop(&mut self) {
        // SAFETY: nothing else owns them, and no context refers to them between calls.
        unsafe { sys::ZSTD_freeCDict(self.tables.as_ptr()) };
    }
}

/// A dictionary, made ready for decompressing.
pub struct DecodingTables {
    tables: NonNull<sys::ZSTD_DDict>,
    /// The tables point into it.
    content: Arc<[u8]>,
}

// SAFETY: zstd never changes the tables once they are made, and lets threads share them.
unsafe impl Send for DecodingTables {}
// SAFETY: likewise.
unsafe impl Sync for DecodingTables {}

impl DecodingTables {
    /// `None` if the content is a damaged dictionary.
    pub fn new(content: Arc<[u8]>) -> Option<Self> {
        // SAFETY: the content has this length, and stays as it is for as long as the tables last.
        let tables =
            unsafe { sys::ZSTD_createDDict_byReference(content.as_ptr().cast(), content.len()) };
        Some(Self {
            tables: NonNull::new(tables)?,
            content,
        })
    }

    pub fn content(&self) -> &Arc<[u8]> {
        &self.content
    }

    /// With the content.
    pub fn heap_bytes(&self) -> usize {
        // SAFETY: the tables are alive.
        self.content.len() + unsafe { sys::ZSTD_sizeof_DDict(self.tables.as_ptr()) }
    }
}

impl Drop for DecodingTables {
    fn drop(&mut self) {
        // SAFETY: nothing else owns them, and a context follows them only during a call.
        unsafe { sys::ZSTD_freeDDict(self.tables.as_ptr()) };
    }
}

struct Compressor(NonNull<sys::ZSTD_CCtx>);

impl Compressor {
    fn new() -> Self {
        // SAFETY: it has no conditions.
        let context = NonNull::new(unsafe { sys::ZSTD_createCCtx() }).expect("out of memory");
        for (parameter, value) in [
            (Parameter::ZSTD_c_compressionLevel, LEVEL),
            (Parameter::ZSTD_c_hashLog, MOST_TABLE_BITS as i32),
            (Parameter::ZSTD_c_chainLog, MOST_TABLE_BITS as i32),
            // The envelope has these two.
            (Parameter::ZSTD_c_contentSizeFlag, 0),
            (Parameter::ZSTD_c_dictIDFlag, 0),
            // This is `ZSTD_c_format`.
            (Parameter::ZSTD_c_experimentalParam2, WITHOUT_MAGIC_NUMBER),
        ] {
            // SAFETY: the context is alive.
            let result = unsafe { sys::ZSTD_CCtx_setParameter(context.as_ptr(), parameter, value) };
            size_from(result).expect("zstd has this parameter");
        }
        Self(context)
    }
}

impl Drop for Compressor {
    fn drop(&mut self) {
        // SAFETY: nothing else owns it.
        unsafe { sys::ZSTD_freeCCtx(self.0.as_ptr()) };
    }
}

struct Decompressor(NonNull<sys::ZSTD_DCtx>);

impl Decompressor {
    fn new() -> Self {
        // SAFETY: it has no conditions.
        let context = NonNull::new(unsafe { sys::ZSTD_createDCtx() }).expect("out of memory");
        // This is `ZSTD_d_format`.
        let format = sys::ZSTD_dParameter::ZSTD_d_experimentalParam1;
        // SAFETY: the context is alive.
        let result =
            unsafe { sys::ZSTD_DCtx_setParameter(context.as_ptr(), format, WITHOUT_MAGIC_NUMBER) };
        size_from(result).expect("zstd has this parameter");
        Self(context)
    }
}

impl Drop for Decompressor {
    fn drop(&mut self) {
        // SAFETY: nothing else owns it.
        unsafe { sys::ZSTD_freeDCtx(self.0.as_ptr()) };
    }
}

/// Appends one frame to `out`.
pub fn compress(plain: &[u8], dictionary: Option<&EncodingTables>, out: &mut Vec<u8>) {
    let room = zstd::compress_bound(plain.len());
    out.reserve(room);
    let tables = dictionary.map_or(ptr::null_mut(), |dictionary| dictionary.tables.as_ptr());
    let target = out.spare_capacity_mut().as_mut_ptr();
    let result = COMPRESSOR.with_borrow_mut(|Compressor(context)| {
        // SAFETY: the context is this thread's, and both buffers have the lengths given. It lets go
        // of the tables before they can be dropped.
        unsafe {
            sys::ZSTD_CCtx_refCDict(context.as_ptr(), tables);
            let result = sys::ZSTD_compress2(
                context.as_ptr(),
                target.cast(),
                room,
                plain.as_ptr().cast(),
                plain.len(),
            );
            sys::ZSTD_CCtx_refCDict(context.as_ptr(), ptr::null());
            result
        }
    });
    let frame_bytes =
        size_from(result).expect("with this much room it fails only for lack of memory");
    // SAFETY: zstd has written that many bytes.
    unsafe { out.set_len(out.len() + frame_bytes) };
}

/// Appends exactly `plain_bytes` to `out`, or else nothing, and says which.
#[must_use]
pub fn decompress(
    frame: &[u8],
    plain_bytes: usize,
    dictionary: Option<&DecodingTables>,
    out: &mut Vec<u8>,
) -> bool {
    out.reserve(plain_bytes);
    let tables = dictionary.map_or(ptr::null_mut(), |dictionary| dictionary.tables.as_ptr());
    let target = out.spare_capacity_mut().as_mut_ptr();
    let result = DECOMPRESSOR.with_borrow_mut(|Decompressor(context)| {
        // SAFETY: the context is this thread's, the tables are alive or absent, and both buffers
        // have the lengths given. zstd keeps within them whatever the frame says.
        unsafe {
            sys::ZSTD_decompress_usingDDict(
                context.as_ptr(),
                target.cast(),
                plain_bytes,
                frame.as_ptr().cast(),
                frame.len(),
                tables,
            )
        }
    });
    let is_whole = size_from(result) == Some(plain_bytes);
    if is_whole {
        // SAFETY: zstd has written that many bytes.
        unsafe { out.set_len(out.len() + plain_bytes) };
    }
    is_whole
}

/// The content of a dictionary for such values. `None` if they are too few.
pub fn train<'v>(values: impl Iterator<Item = &'v [u8]>, most_bytes: usize) -> Option<Arc<[u8]>> {
    let values: Vec<&[u8]> = values.collect();
    let lengths: Vec<usize> = values.iter().map(|value| value.len()).collect();
    let joined = values.concat();
    let mut content = vec![0u8; most_bytes];
    let parameters = sys::ZDICT_fastCover_params_t {
        k: PIECE_BYTES,
        d: RUN_BYTES,
        f: RUN_TABLE_BITS,
        accel: TRAINING_STRIDE,
        steps: 0,
        nbThreads: 0,
        splitPoint: 1.0,
        shrinkDict: 0,
        shrinkDictMaxRegression: 0,
        zParams: sys::ZDICT_params_t {
            compressionLevel: LEVEL,
            notificationLevel: 0,
            dictID: 0,
        },
    };
    // SAFETY: `content` has the length given, and `joined` has the values whose lengths are listed.
    let result = unsafe {
        sys::ZDICT_trainFromBuffer_fastCover(
            content.as_mut_ptr().cast(),
            content.len(),
            joined.as_ptr().cast(),
            lengths.as_ptr(),
            u32::try_from(lengths.len()).ok()?,
            parameters,
        )
    };
    Some(content[..size_from(result)?].into())
}
