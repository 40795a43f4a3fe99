//! Memory that starts on a cache line: mapped files, fresh pages and scratch buffers.

use std::fs::File;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};
use std::path::Path;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use memmap2::{Mmap, MmapMut};

use crate::error::{Error, Result};

/// Shared, read-only bytes: a part of a mapped file, or of pages that were filled once.
#[derive(Clone)]
pub(crate) struct Bytes {
    map: Arc<Mmap>,
    range: Range<usize>,
    from_file: bool,
}

impl Bytes {
    pub fn map(path: &Path) -> Result<Self> {
        // Opening a pipe would block, so ask first.
        if !path.metadata().map_err(Error::io("open", path))?.is_file() {
            return Err(Error::invalid_file(
                path,
                "expected a regular file, not a folder, a pipe or a device",
            ));
        }
        let file = File::open(path).map_err(Error::io("open", path))?;
        // SAFETY: the mapping is only read, and the file must not be rewritten in place meanwhile.
        // FairyFuse replaces files by renaming, which leaves a mapping as it was.
        let map = unsafe { Mmap::map(&file) }.map_err(Error::io("map", path))?;
        // Where the file system can, this makes it read and map the file in huge pages.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        Ok(Self::whole(map, true))
    }

    pub fn copy_of(bytes: &[u8]) -> Result<Self> {
        let mut pages = Pages::zeroed(bytes.len())?;
        pages.copy_from_slice(bytes);
        pages.freeze()
    }

    /// A part of these bytes. Panics, as indexing does, if `range` reaches past them.
    pub fn slice(&self, range: Range<usize>) -> Self {
        let start = self.range.start + range.start;
        let length = self[range].len();
        Self { map: Arc::clone(&self.map), range: start..start + length, from_file: self.from_file }
    }

    /// Lets go of the pages of a file that is not needed for now. They come back when they are read.
    pub fn release(&self) {
        #[cfg(unix)]
        if self.from_file {
            let advice = memmap2::UncheckedAdvice::DontNeed;
            // SAFETY: the pages of a read-only file mapping come back with the same contents.
            let _ = unsafe { self.map.unchecked_advise_range(advice, self.range.start, self.len()) };
        }
    }

    fn whole(map: Mmap, from_file: bool) -> Self {
        Self { range: 0..map.len(), map: Arc::new(map), from_file }
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.map[self.range.clone()]
    }
}

/// Read-only F32 values, which are copied only if they do not lie in a mapped file.
#[derive(Clone)]
pub(crate) enum Floats {
    /// Aligned, and of a whole number of values.
    Mapped(Bytes),
    Owned(Vec<f32>),
}

impl Deref for Floats {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        match self {
            Self::Mapped(bytes) => bytemuck::cast_slice(bytes),
            Self::Owned(values) => values,
        }
    }
}

/// Zeroed memory straight from the system, in huge pages where it gives them.
pub(crate) struct Pages(MmapMut);

impl Pages {
    pub fn zeroed(bytes: usize) -> Result<Self> {
        let map = MmapMut::map_anon(bytes).map_err(|cause| out_of_memory(bytes, &cause))?;
        // Huge pages are a gain, not a need, so a refusal is no error.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        Ok(Self(map))
    }

    /// In ordinary pages, for memory whose parts belong on different nodes.
    pub fn small(bytes: usize) -> Result<Self> {
        let pages = Self::zeroed(bytes)?;
        #[cfg(target_os = "linux")]
        let _ = pages.0.advise(memmap2::Advice::NoHugePage);
        Ok(pages)
    }

    pub fn freeze(self) -> Result<Bytes> {
        let bytes = self.len();
        self.0
            .make_read_only()
            .map(|map| Bytes::whole(map, false))
            .map_err(|cause| out_of_memory(bytes, &cause))
    }
}

fn out_of_memory(bytes: usize, cause: &std::io::Error) -> Error {
    Error::Exhausted(format!("cannot get {bytes} bytes of memory: {cause}; free some, or raise the limit"))
}

impl Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct CacheLine([u8; 64]);

/// A scratch buffer that grows to the largest size asked of it, and then allocates no more.
pub(crate) struct Aligned<T> {
    lines: Vec<CacheLine>,
    len: usize,
    element: PhantomData<T>,
}

impl<T: Pod> Aligned<T> {
    /// Sets the length. The contents are whatever an earlier use left.
    pub fn resize(&mut self, len: usize) -> &mut [T] {
        let lines = (len * size_of::<T>()).div_ceil(size_of::<CacheLine>());
        if lines > self.lines.len() {
            self.lines = Vec::new(); // Frees the old buffer first.
            self.lines.resize(lines, CacheLine::zeroed());
        }
        self.len = len;
        self
    }
}

impl<T> Default for Aligned<T> {
    fn default() -> Self {
        Self { lines: Vec::new(), len: 0, element: PhantomData }
    }
}

impl<T: Pod> Deref for Aligned<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        bytemuck::cast_slice(&bytemuck::cast_slice::<_, u8>(&self.lines)[..self.len * size_of::<T>()])
    }
}

impl<T: Pod> DerefMut for Aligned<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        let bytes = self.len * size_of::<T>();
        bytemuck::cast_slice_mut(&mut bytemuck::cast_slice_mut::<_, u8>(&mut self.lines)[..bytes])
    }
}
