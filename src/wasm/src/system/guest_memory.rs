//! Linear memory for policies. It is mapped here, and not by wasmtime, so that a tenant can be
//! charged for the pages that its policy really touches.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tenure_store::Mapping;
use wasmtime::{LinearMemory, MemoryCreator, MemoryType};

/// A view of one linear memory, which also keeps it mapped.
#[derive(Clone)]
pub struct GuestMemory(Arc<Region>);

struct Region {
    /// The usable bytes, then the rest of the reservation, then the guard. All but the first are
    /// inaccessible.
    mapping: Mapping,
    /// The bytes that the memory may grow to: all of the mapping but the guard.
    capacity: usize,
    /// The usable bytes. Only wasmtime changes this, through `grow_to`.
    size: AtomicUsize,
}

thread_local! {
    /// wasmtime makes memories in the middle of an instantiation, on the caller's thread. They
    /// wait here for [`track`].
    static CREATED: RefCell<Vec<GuestMemory>> = const { RefCell::new(Vec::new()) };
}

/// Runs an instantiation, and returns the memories that it made.
pub fn track<R>(instantiate: impl FnOnce() -> R) -> (R, Vec<GuestMemory>) {
    let instance = instantiate();
    let memories = CREATED.take();
    (instance, memories)
}

impl GuestMemory {
    /// How much of it is in physical memory.
    pub fn resident_bytes(&self) -> usize {
        self.0.mapping.resident_bytes(self.byte_size())
    }
}

// SAFETY: the memory is page-aligned, zeroed and never moved. An access past its size faults, up
// to the end of the guard.
unsafe impl LinearMemory for GuestMemory {
    fn byte_size(&self) -> usize {
        self.0.size.load(Ordering::Relaxed)
    }

    fn byte_capacity(&self) -> usize {
        self.0.capacity
    }

    fn grow_to(&mut self, size: usize) -> wasmtime::Result<()> {
        if size > self.0.capacity {
            wasmtime::bail!(
                "a policy's memory cannot grow past {} bytes",
                self.0.capacity
            );
        }
        self.0.mapping.open(size)?;
        self.0.size.store(size, Ordering::Relaxed);
        Ok(())
    }

    fn as_ptr(&self) -> *mut u8 {
        self.0.mapping.start()
    }
}

/// What wasmtime calls for each new linear memory.
pub struct Creator;

// SAFETY: each memory has the reservation and the guard that wasmtime asks for, to itself.
unsafe impl MemoryCreator for Creator {
    fn new_memory(
        &self,
        _type: MemoryType,
        minimum: usize,
        _maximum: Option<usize>,
        reserved: Option<usize>,
        guard: usize,
    ) -> Result<Box<dyn LinearMemory>, String> {
        let capacity = reserved.unwrap_or(0).max(minimum);
        let mapping = Mapping::inaccessible(capacity + guard)
            .map_err(|error| format!("no address space: {error}"))?;
        mapping.avoid_huge_pages();
        let mut memory = GuestMemory(Arc::new(Region {
            mapping,
            capacity,
            size: AtomicUsize::new(0),
        }));
        memory.grow_to(minimum).map_err(|error| error.to_string())?;
        CREATED.with_borrow_mut(|created| created.push(memory.clone()));
        Ok(Box::new(memory))
    }
}
